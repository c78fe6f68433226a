"""Bias analysis: how a fit depends on error parameters that were only guessed."""
