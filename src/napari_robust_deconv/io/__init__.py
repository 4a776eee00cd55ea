"""Reading and writing images, results and settings. Nothing here is public."""
