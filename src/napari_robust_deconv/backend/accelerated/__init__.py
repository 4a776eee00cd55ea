"""Our own vector code. Each function here is the twin of a NumPy one, which is the one to read."""
