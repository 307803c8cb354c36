"""Turn a recipe into an index."""
