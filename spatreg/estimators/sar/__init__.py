"""Simultaneous autoregressive models."""
