# Fields of about 4 to 40 arcmin inside the SDSS footprint, from SDSS's own stars and galaxies.
#
# Download the stars of your part of the sky, and build:
#     indexer build sdss_r_ladder --fetch --cone 188 14.45 1
# or give a copy that you have: --catalog PATH
name: sdss_r_ladder
catalog:
  survey: sdss
  path: ../data/sdss
  band: r
curate:
  magnitude: [null, 22.2] # fainter detections are incomplete; saturated stars stay, since images show them
  merge_radius_arcsec: 1.0 # overlapping runs repeat objects
ladder:
  diameter_arcmin: [1.4, 16]
# Without the catalog: simulated stars.
stand_in:
  region: {cone: {ra: 188, dec: 14.45, radius_deg: 1.5}}
  limit_mag: 22.2
