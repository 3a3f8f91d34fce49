"""Thin estimators: each checks its input, calls a solver and keeps the result."""
