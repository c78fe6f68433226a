"""A test with false positives and false negatives."""
