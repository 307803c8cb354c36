"""The files that a solve can write."""
