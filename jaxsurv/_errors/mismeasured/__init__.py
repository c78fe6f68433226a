"""Continuous covariates that were measured with error."""
