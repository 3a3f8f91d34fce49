"""The linear models: a trend and a covariance."""
