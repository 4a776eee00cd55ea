"""Internal. Splits a data set into scenes and tiles, and runs them with Dask."""
