"""From checked arrays, through the core, to estimates."""
