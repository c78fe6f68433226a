"""A flexible distribution of one true covariate: a mixture of many narrow normal ones."""
