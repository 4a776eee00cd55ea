"""What is measured in each frame before a fit: noise, background, saturation and fill."""
