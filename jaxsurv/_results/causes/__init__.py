"""Fits of every cause, and the absolute risks that follow from them."""
