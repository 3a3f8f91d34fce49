"""The public estimators, with each family in one place."""
