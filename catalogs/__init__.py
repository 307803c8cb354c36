"""Read, fetch, curate and simulate star catalogs."""
