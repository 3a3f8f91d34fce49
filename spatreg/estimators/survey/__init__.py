"""Design-based totals: the expansion, the regression estimator, and any assisting model."""
