"""k-nearest-neighbour imputation."""
