# The index with which Lang et al. (2010) solved all 191 Hubble ACS images (3 arcmin across) of the Extended Groth
# Strip: about 57,000 SDSS stars and galaxies on 2 x 2 degrees. Change the region for a field of your own.
#
# Download the stars, and build:
#     indexer build hst_aegis --fetch
# or give a copy that you have: --catalog PATH
name: hst_aegis
catalog:
  survey: sdss
  path: ../data/sdss-aegis
  band: r
curate:
  region:
    box: {ra: [213.35, 216.65], dec: [51.7, 53.7]}
  magnitude: [15, 22.2] # brighter stars saturate SDSS, and fainter ones are incomplete
tiers:
  # At 4 sources a square arcmin, few patterns can be tiny, so one tier spans a factor of four.
  - nside: 7040 # cells of 0.5 arcmin
    diameter_arcmin: [0.5, 2]
# Without the catalog: simulated stars.
stand_in:
  region:
    box: {ra: [213.35, 216.65], dec: [51.7, 53.7]}
  limit_mag: 22.2
