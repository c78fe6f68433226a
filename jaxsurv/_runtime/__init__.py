"""Compiling, the program cache, padding, devices and threads. It holds no statistics."""
