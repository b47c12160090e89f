"""How each curve of a batch finds its optimum in the table."""
