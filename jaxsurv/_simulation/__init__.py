"""Scenarios, sweeps over them, and the published tables that they reproduce."""
