"""Simulation and extrapolation, for continuous and for categorical covariates."""
