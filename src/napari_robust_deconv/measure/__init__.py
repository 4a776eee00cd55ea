"""Measuring a PSF from an image's own stars or beads."""
