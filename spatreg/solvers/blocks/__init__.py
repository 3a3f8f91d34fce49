"""The exact solver for a covariance of independent blocks, such as the sites of a trial."""
