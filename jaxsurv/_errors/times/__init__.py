"""Errors in the survival time: windows and noise."""
