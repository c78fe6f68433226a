"""Regression calibration, its risk-set form, and Prentice's induced relative risk."""
