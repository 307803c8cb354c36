"""The stages of a build: scan, cut, patterns and order."""
