"""Where each frame lies on the first, and how its light and background compare."""
