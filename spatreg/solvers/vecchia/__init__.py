"""Vecchia's approximation: each row is conditioned on its nearest earlier rows.

This package imports numba, so it is itself imported only where it is used.
"""
