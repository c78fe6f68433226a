"""Covariates whose category may be recorded wrongly."""
