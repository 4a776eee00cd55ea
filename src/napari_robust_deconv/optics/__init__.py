"""The PSF: its models, its widths, its checks, and how it varies over the field."""
