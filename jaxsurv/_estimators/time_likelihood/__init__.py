"""The full likelihood of times that were recorded with error."""
