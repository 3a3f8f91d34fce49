"""``method="bayes"``: the fits of GLS, SLM and GLMM, averaged over their covariance parameters."""
