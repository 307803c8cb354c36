"""The lock-step search: from a list of sources to hypotheses about where they lie."""
