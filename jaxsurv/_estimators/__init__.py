"""A module or package for each method, and the one table of what each supports."""
