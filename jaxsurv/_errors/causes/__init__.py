"""Causes of death that were misread, or are not known."""
