"""Checks of a fit: tests of effects and of proportional hazards, residuals and concordance."""
