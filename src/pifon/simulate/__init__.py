"""Simulated measurements: phantoms, their fields, and the scanner that images them."""
