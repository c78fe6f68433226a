"""Checks of what the methods assume of a mismeasured covariate."""
