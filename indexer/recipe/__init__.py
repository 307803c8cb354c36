"""Recipes: what they may say, how they are loaded, and the catalogs that they name."""
