"""What the models share whose groups come from a mixture of the entities' own estimates."""
