"""The errors that users describe, and how each is read from a study."""
