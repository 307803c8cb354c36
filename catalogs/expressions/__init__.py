"""Filters and expressions: the grammar that is allowed, and its evaluation."""
