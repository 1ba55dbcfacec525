"""Job files: their tables and keys, and reading them with errors that name the line."""
