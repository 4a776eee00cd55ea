"""Deconvolution under Poisson-Gaussian noise that rejects outliers."""

from ._api import deconvolve
from ._errors import DeconvolutionWarning
from ._result import GcvCurve, Noise, Progress, Result

__all__ = ["DeconvolutionWarning", "GcvCurve", "Noise", "Progress", "Result", "deconvolve"]
