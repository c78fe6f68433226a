"""Plans for a validation study."""
