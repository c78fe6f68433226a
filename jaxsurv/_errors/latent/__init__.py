"""The full likelihood summed over true covariates, alone or with an error in the outcome."""
