"""The kinds of outcome that the left side of a formula can name, and the table of them."""
