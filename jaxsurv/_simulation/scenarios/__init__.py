"""Data generators in JAX, each with the estimators that run on it under `vmap`."""
