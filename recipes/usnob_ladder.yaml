# The ladder with which Lang et al. (2010) solved with no scale hint: patterns from 2 arcmin to 30 degrees, for fields
# from about 6 arcmin up. On the whole sky it is about 25 GB; `indexer plan` estimates it for your copy.
#
# Download the stars of your part of the sky, and build:
#     indexer build usnob_ladder --fetch --cone 188 14.45 3
# or give a copy that you have: --catalog PATH. The widest tiers need the whole sky.
name: usnob_ladder
catalog:
  survey: usnob
  path: ../data/usnob
  band: red
tiers:
  # Many cells this small hold fewer than 10 of USNO-B's stars, so this tier asks for less.
  - nside: 1760
    diameter_arcmin: [2, 2.8]
    stars_per_cell: 6
    passes: 9
    max_reuse: 5
ladder:
  diameter_arcmin: [2.8, 1800]
# Without the catalog: a deep simulated patch, and the bright stars of a simulated whole sky for the wide tiers.
stand_in:
  region: {cone: {ra: 188, dec: 14.45, radius_deg: 2}}
  limit_mag: 21
  sky_limit_mag: 7.5
