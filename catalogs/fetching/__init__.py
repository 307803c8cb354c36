"""Download a survey, or only the stars of it that a recipe can keep, from a TAP service."""
