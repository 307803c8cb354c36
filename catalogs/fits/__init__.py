"""FITS without astropy, whose import takes longer than most solves: cards, HDUs and writing."""
