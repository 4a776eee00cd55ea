"""What did not pass through the optics: hits, cold pixels and passing objects."""
