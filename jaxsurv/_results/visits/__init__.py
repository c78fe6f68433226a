"""Results for each visit and each subject."""
