"""The left sides of a formula."""
