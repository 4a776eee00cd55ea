"""Internal. Minimisers and the search for lambda; they know no images and no files."""
