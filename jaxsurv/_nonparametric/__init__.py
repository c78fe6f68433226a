"""Kaplan-Meier and Nelson-Aalen curves, and the log-rank test."""
