"""The web service: a warm `Solver` behind the Astrometry.net API, `POST /solve` and a page."""
