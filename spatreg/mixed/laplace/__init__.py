"""Laplace's approximation for a response that is not Gaussian, on the Gaussian solvers.

The linear predictor is η = offset + Xβ + u, with u ~ N(0, K): the field, the random terms and any
nugget. Near η the log density ℓ is that of a Gaussian working response z = η + ℓ′/W with the
variances 1/W, where W = −ℓ″. So each Newton step is a Gaussian fit with Σ = K + W⁻¹.

`mode` finds the mode of u, `likelihood` gives the approximate likelihood and its gradient, `search`
maximises it, `posterior` predicts from it, and `hessian` gives the errors of the estimates.
"""
