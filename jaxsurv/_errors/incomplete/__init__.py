"""Covariates with missing values, whose rows are kept."""
