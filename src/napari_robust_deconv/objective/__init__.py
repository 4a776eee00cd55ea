"""Likelihoods and the error of the PSF, and their sum with a prior."""
