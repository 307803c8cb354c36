"""Parquet files and HATS catalogs at http(s):// and s3:// URLs, read by byte ranges through a local cache."""
