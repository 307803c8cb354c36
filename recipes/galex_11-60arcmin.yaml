# The five tiers with which Lang et al. (2010) solved 99.74% of GALEX near-ultraviolet fields (1.2 degrees across).
# The stars are USNO-B's: fields this wide make up for the difference of band.
#
# Download the stars of your part of the sky, and build:
#     indexer build galex_11-60arcmin --fetch --cone 150 2.2 2
# or give a copy that you have: --catalog PATH
name: galex_11-60arcmin
catalog:
  survey: usnob
  path: ../data/usnob
  band: red # as in the paper; blue is nearer the ultraviolet
tiers:
  - {nside: 312, diameter_arcmin: [11, 16]}
  - {nside: 220, diameter_arcmin: [16, 22]}
  - {nside: 156, diameter_arcmin: [22, 30]}
  - {nside: 110, diameter_arcmin: [30, 42]}
  - {nside: 78, diameter_arcmin: [42, 60]}
# Without the catalog: simulated stars.
stand_in:
  region: {cone: {ra: 150, dec: 2.2, radius_deg: 10}}
  limit_mag: 17
