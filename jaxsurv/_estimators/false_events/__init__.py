"""The hazard of true events, when some of the recorded ones are false."""
