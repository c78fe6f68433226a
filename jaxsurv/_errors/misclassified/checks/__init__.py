"""Checks of what the corrections for misclassification assume."""
