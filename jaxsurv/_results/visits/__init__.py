"""Fits of `Visits(...)`, with their results for each visit and each subject."""
