"""Numerical tools for images: smooth fits, averaging, unwrapping, shading and noise."""
