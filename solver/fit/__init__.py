"""After a match: find every star that the frame shares with the index, and fit the WCS that they support."""
