"""What all full likelihoods share: smooth baselines, their penalty, and quadrature."""
