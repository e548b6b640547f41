"""The kinds of cluster that a recipe can start, one a file."""
