"""Find the files of a catalog, and stream their stars to a build, a DataFrame or an ingested copy."""
