"""Checks for spatial pattern in values and residuals."""
