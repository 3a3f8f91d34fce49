"""Bayesian fits: the covariance parameters are integrated out, and not fixed at an estimate.

`prior` writes the parameters as a function of standard normal scores. `integration` finds the
posterior of those scores, and `gaussian` and `latent` give it their likelihoods. `rule` reduces
the posterior to a few weighted values, and `mixture` averages over the fits at those.
"""
