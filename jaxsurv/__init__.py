"""Proportional hazards models for survival data measured with error."""

__version__ = "0.1.0"
