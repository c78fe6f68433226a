"""Simulation studies: plan, run, store and summarise."""
