# For the same SDSS fields (9 x 13 arcmin) as sdss_4-5.6arcmin, in about a third of its bytes: 1.1 GB on the whole
# sky. It has no reserve for smaller or cropped frames. Its tier was found on the simulated stand-in by
#     indexer tune sdss_4-5.6arcmin --fov 0.2253 0.1638 --scatter 1.06 --max-size 2.15MB
#
# Download the stars of your part of the sky, and build:
#     indexer build sdss_lean --fetch --cone 188 14.45 1
# or give a copy that you have: --catalog PATH
name: sdss_lean
catalog:
  survey: usnob
  path: ../data/usnob
  band: red # nearest to SDSS r
curate:
  merge_radius_arcsec: 1.0
tiers:
  - nside: 1182 # cells of 3 arcmin
    diameter_arcmin: [2.94, 4.23]
    stars_per_cell: 3
    passes: 2
    max_reuse: 4
    relaxed_reuse: 4
    drop_idle_stars: true
# Without the catalog, the build uses these simulated stars and writes indices/sdss_lean-simulated.
stand_in:
  region: {cone: {ra: 188, dec: 14.45, radius_deg: 5}}
  limit_mag: 20.5
