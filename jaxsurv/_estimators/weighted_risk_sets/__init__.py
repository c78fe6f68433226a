"""Hirst's weighted risk sets, for times that were recorded with error."""
