"""Fits as JSON files, which hold no data and run no code when they are read."""
