"""Columns that were read again, without error, for a sample of the cohort."""
