"""The package's warning category."""

import warnings


class DeconvolutionWarning(UserWarning):
    """Something was mended, or looks wrong, and the run went on."""


def warn(message: str) -> None:
    warnings.warn(message, DeconvolutionWarning, stacklevel=3)
