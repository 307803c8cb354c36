"""The file format of Astrometry.net's indices."""
