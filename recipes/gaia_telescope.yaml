# The whole real sky for telescopes and lenses: fields from 0.3 x 0.2 degrees up.
#
# This downloads only the brightest Gaia stars of each cell, about 2.7 GB, and builds:
#     indexer build gaia_telescope --fetch --all-sky
# For a part of the sky, give --cone RA DEC RADIUS in place of --all-sky.
name: gaia_telescope
catalog:
  survey: gaia
  path: ../data/gaia
  band: g
# The two smallest tiers share their stars, 300 per square degree. Those set the size of the download.
tiers:
  - {diameter_arcmin: [6, 11], nside: 320, passes: 32, max_reuse: 14}
  - {diameter_arcmin: [11, 16], nside: 320}
ladder:
  diameter_arcmin: [16, 2700]
# Without the catalog: simulated stars.
stand_in:
  region: {cone: {ra: 188, dec: 14.45, radius_deg: 5}}
  limit_mag: 18
  sky_limit_mag: 9
