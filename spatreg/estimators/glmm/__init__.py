"""The generalised linear mixed model, for counts, proportions and skewed amounts."""
