"""FITS cards, HDUs and writing, without a FITS library.

Importing astropy makes a cold solve about a quarter slower. fitsio loads quickly, but refuses files that we read,
and both unpack a gzipped table whole. `benchmarks/fits_readers.py` compares the three.
"""
