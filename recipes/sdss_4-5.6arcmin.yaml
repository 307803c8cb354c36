# The index with which Lang et al. (2010) solved 99.97% of SDSS fields (9 x 13 arcmin): on the whole sky, about
# 90 million stars and 145 million quads in 3.5 GB.
#
# Download the stars of your part of the sky, and build:
#     indexer build sdss_4-5.6arcmin --fetch --cone 188 14.45 1
# or give a copy that you have: --catalog PATH
name: sdss_4-5.6arcmin
catalog:
  survey: usnob
  path: ../data/usnob
  band: red # nearest to SDSS r
curate:
  merge_radius_arcsec: 1.0
  # remove_lines: true # the scratches and spikes of the plates; slow on the whole sky
tiers:
  - nside: 880 # cells of 4 arcmin
    diameter_arcmin: [4, 5.6]
    stars_per_cell: 10
    passes: 16
    max_reuse: 8
# Without the catalog, the build uses these simulated stars and writes indices/sdss_4-5.6arcmin-simulated.
stand_in:
  region: {cone: {ra: 188, dec: 14.45, radius_deg: 5}}
  limit_mag: 20.5
