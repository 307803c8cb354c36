"""The steps that judge one row at a time: reading it, cutting, filtering and moving it."""
