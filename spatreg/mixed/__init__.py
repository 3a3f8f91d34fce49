"""The linear mixed model on arrays: estimation, prediction and inference."""
