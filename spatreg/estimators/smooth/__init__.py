"""Models with a smooth surface in the mean."""
