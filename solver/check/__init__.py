"""Test a final fit against every part of its frame, so that `solved` holds for all of it."""
