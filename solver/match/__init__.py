"""The compiled search: from a list of sources to a verified alignment and its first linear fit."""
