"""Verification: the Bayes factor of a hypothesis, and the decision to accept it."""
