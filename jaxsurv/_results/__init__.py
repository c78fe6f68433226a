"""`Fit` and what follows from one: predictions, tests, bias analysis, files and plots."""
