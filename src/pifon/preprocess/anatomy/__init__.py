"""Bringing anatomical images, labels and outlines onto a scan, as tissue fractions."""
