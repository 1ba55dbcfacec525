"""Error counts and the files that they are read from."""
