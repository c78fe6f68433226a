"""Hold the results and the public names to those of the release."""
