"""Errors in the survival time, and interval censoring."""
