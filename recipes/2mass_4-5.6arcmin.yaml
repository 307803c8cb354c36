# The paper's SDSS index made from 2MASS J instead. It solved 51 of the 61 fields that USNO-B could not, and suits
# infrared images and dusty fields. Give both to the solver: --index ONE --index OTHER.
#
# Download the stars of your part of the sky, and build:
#     indexer build 2mass_4-5.6arcmin --fetch --cone 188 14.45 1
# or give a copy that you have: --catalog PATH
name: 2mass_4-5.6arcmin
catalog:
  survey: 2mass
  path: ../data/2mass
  band: j
tiers:
  - nside: 880
    diameter_arcmin: [4, 5.6]
# Without the catalog: simulated stars, about as dense as 2MASS far from the Milky Way.
stand_in:
  region: {cone: {ra: 188, dec: 14.45, radius_deg: 5}}
  limit_mag: 18.5
