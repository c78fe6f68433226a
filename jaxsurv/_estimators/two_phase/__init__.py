"""Two-phase studies: the validated rows, weighted to stand for the cohort."""
