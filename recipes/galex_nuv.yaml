# GALEX fields against GALEX's own sources, whose ultraviolet ranking is the images' own.
#
# Download the stars of your part of the sky, and build:
#     indexer build galex_nuv --fetch --cone 150 2.2 2
# or give tile files (*-xd-mcat.fits.gz) that you have: --catalog PATH
name: galex_nuv
catalog:
  survey: galex
  path: ../data/galex
  band: nuv
curate:
  merge_radius_arcsec: 2.5 # tiles overlap, and repeat a source this far from itself
ladder:
  diameter_arcmin: [11, 60]
# Without the catalog: simulated stars, about as dense as the All-Sky Imaging Survey.
stand_in:
  region: {cone: {ra: 150, dec: 2.2, radius_deg: 10}}
  limit_mag: 19
