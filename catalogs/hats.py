"""The conventions of HATS catalogs that hold both on disk and on a server."""

import re

COLLECTION_FILE = "collection.properties"
PROPERTIES_FILES = ("hats.properties", "properties")
PRIMARY_TABLE_KEY = "hats_primary_table_url"
NOT_DATA = re.compile(r"[._].*|(readme|licen[cs]e|md5sum|sha\d*sum|checksum|notes?\.).*|data_thumbnail\.parquet", re.I)


def parse_properties(text: str) -> dict[str, str]:
    """The entries of a Java properties file."""
    entries = re.findall(r"(?m)^[ \t]*(\w+)[ \t]*[=:](.*)$", text)
    return {key: re.sub(r"\\(.)", r"\1", value.strip()) for key, value in entries}
