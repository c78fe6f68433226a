"""Expressions over columns, in the spelling of R or of Python: parsed and evaluated."""
