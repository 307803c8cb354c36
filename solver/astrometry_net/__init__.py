"""Solve with Astrometry.net's index files, by converting them to the native format once."""
