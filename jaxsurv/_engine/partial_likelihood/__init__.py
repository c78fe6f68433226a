"""What all partial likelihoods share: risk sets, ties, and baselines that are step functions."""
