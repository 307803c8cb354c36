# The whole real sky from the catalog that comes with the package: Gaia DR3 to G = 10, and Hipparcos for the
# brightest stars. It solves fields from about 2 degrees across up to phone pictures. Nothing needs downloading.
name: gaia_bright
catalog:
  survey: gaia-bright
curate:
  # Gaia and Hipparcos can both list a bright star, and no camera that this index suits splits so close a pair.
  merge_radius_arcsec: 10
# At the galactic poles the catalog has 5 stars a square degree, which nearly fills the smallest tier and no smaller one.
ladder:
  diameter_arcmin: [42, 2700]
