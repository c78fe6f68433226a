"""Failures found by testing at visits: the adjusted discrete proportional hazards model."""
