"""Recorded events that are not the disease, and true ones that were never recorded."""
