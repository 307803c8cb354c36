name: gaia
title: Gaia (ESA/Gaia/DPAC)
epoch: 2016.0                 # DR3. An epoch in the file takes precedence; for DR2 without one, set `epoch: 2015.5`.
other_epochs: {RAJ2000: 2000.0, _RAJ2000: 2000.0}   # VizieR moves these itself.
position_error_arcsec: 0.05   # Not Gaia's own error, but the drift of a typical star in a few years.

recognise:
  - [phot_g_mean_mag]
  - [Gmag, BPmag, RPmag]
  - [Source, RA_ICRS, Gmag]

# The ESA archive, then VizieR, whose RAJ2000 is used only if there is nothing else.
columns:
  id: [source_id, Source]
  ra: [ra, RA_ICRS]
  dec: [dec, DE_ICRS]
  pmra: [pmra]
  pmdec: [pmdec, pmDE]
  epoch: [ref_epoch]
  g: [phot_g_mean_mag, Gmag]
  bp: [phot_bp_mean_mag, BPmag]
  rp: [phot_rp_mean_mag, RPmag]
  ruwe: [ruwe]

# Some exports write 0 for a missing BP or RP, which would rank as the brightest star of its field.
default_band: g
bands:
  g: ["nullif(g, 0)", "nullif(rp, 0) + 0.7", "nullif(bp, 0) - 0.5"]
  bp: ["nullif(bp, 0)", "nullif(g, 0) + 0.5"]
  rp: ["nullif(rp, 0)", "nullif(g, 0) - 0.7"]

# No cuts: a high RUWE or a missing motion marks many of the bright stars, and moves none by a pixel.

# https://data.lsdb.io/hats/gaia_dr3/ has the same catalog, with limited bandwidth.
parquet:
  url: s3://stpubdata/gaia/gaia_dr3/public/hats

archive:
  url: https://gea.esac.esa.int/tap-server/tap
  table: gaiadr3.gaia_source
  columns: [source_id, ra, dec, pmra, pmdec, ref_epoch, phot_g_mean_mag, phot_bp_mean_mag, phot_rp_mean_mag, ruwe]
