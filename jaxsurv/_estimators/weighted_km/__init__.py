"""The weighted transformed Kaplan-Meier estimator (Zucker and Spiegelman, 2004)."""
