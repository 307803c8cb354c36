"""The geometry of the sky: vectors, HEALPix cells, sky keys and their quadtree."""
