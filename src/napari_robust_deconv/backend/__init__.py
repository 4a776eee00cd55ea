"""Arrays, transforms, filters and threads. `accelerated/` has twins of the hottest loops."""
