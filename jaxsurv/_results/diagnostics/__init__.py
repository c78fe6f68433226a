"""What is done with a fit, or without one: tests, residuals, concordance and curves."""
