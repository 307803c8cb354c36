# Telescope fields of about 8 arcmin to 3 degrees, with the most accurate positions there are. Use it together with
# gaia_bright, which has the wider patterns. On the whole sky it is about 15 GB.
#
# Download the stars of your part of the sky, and build:
#     indexer build gaia_deep --fetch --cone 132.85 11.81 2
# or give Gaia DR3 as Parquet or HATS: --catalog PATH
name: gaia_deep
catalog:
  survey: gaia
  path: ../data/gaia
  band: g
curate:
  magnitude: [null, 20]
  epoch: 2026.0 # the year of your images: stars are moved to it by their proper motions
ladder:
  diameter_arcmin: [2.8, 60]
# Without the catalog: simulated stars.
stand_in:
  region: {cone: {ra: 132.85, dec: 11.81, radius_deg: 3}}
  limit_mag: 20
