"""Elastic nets that allow for space."""
