"""The conventions of HATS catalogs that hold both on disk and on a server."""

import re
from collections.abc import Callable
from pathlib import PurePosixPath
from urllib.parse import unquote

from catalogs.base.errors import InputError
from catalogs.base.urls import is_url, public_url

COLLECTION_FILE = "collection.properties"
PROPERTIES_FILES = ("hats.properties", "properties")
LOCAL_ORIGIN = "file://"
_PRIMARY_TABLE_KEY = "hats_primary_table_url"
NOT_DATA = re.compile(r"[._].*|(readme|licen[cs]e|md5sum|sha\d*sum|checksum|notes?\.).*|data_thumbnail\.parquet", re.I)
_MOST_INNER_PARTS = 8  # of the path from a collection to its table

# The entries of the properties file at a path, which is absolute or starts at a catalog's folder; empty for no file.
EntriesAt = Callable[[PurePosixPath], dict[str, str]]


def parse_properties(text: str) -> dict[str, str]:
    """The entries of a Java properties file."""
    entries = re.findall(r"(?m)^[ \t]*(\w+)[ \t]*[=:](.*)$", text)
    return {key: re.sub(r"\\(.)", r"\1", value.strip()) for key, value in entries}


def table_properties(folder: PurePosixPath, entries_at: EntriesAt) -> dict[str, str]:
    """The properties of the HATS table in a folder; empty if there is none."""
    return next(filter(None, (entries_at(folder / name) for name in PROPERTIES_FILES)), {})


def primary_table(label: str, origin: str, entries_at: EntriesAt) -> PurePosixPath | None:
    """The path of a collection's table of stars, absolute or from the collection's folder; None for no collection.

    `label` is the folder's path or URL, and `origin` is its scheme and host, or `LOCAL_ORIGIN`. The table is always at
    the same origin. A collection that was moved or copied may still name its old place, and its own copy is then used.
    """
    collection = entries_at(PurePosixPath(COLLECTION_FILE))
    if not (named := public_url(collection.get(_PRIMARY_TABLE_KEY, ""))):
        return None
    named_origin, path = _origin_and_path(named, origin)
    is_near = named_origin == origin
    exists = is_near and bool(table_properties(path, entries_at))
    if exists and not path.is_absolute():
        return path
    own_names = (PurePosixPath(label).name, collection.get("obs_collection"))
    for start in range(max(len(path.parts) - _MOST_INNER_PARTS, 1), len(path.parts)):
        old_place, inner = PurePosixPath(*path.parts[:start]), PurePosixPath(*path.parts[start:])
        if exists:
            may_be_copy = bool(entries_at(old_place / COLLECTION_FILE))
        else:
            may_be_copy = path.is_absolute() or old_place.name in own_names
        if may_be_copy and table_properties(inner, entries_at):
            return inner
    if exists:
        return path
    if is_near:
        raise InputError(
            f"the collection {label} names the catalog {named}, which is missing",
            f"give the catalog's own folder, or correct {_PRIMARY_TABLE_KEY} in {COLLECTION_FILE}",
        )
    raise InputError(
        f"the collection {label} holds no copy of its catalog, and names one in another place, {named}",
        "if you trust that place, give it as the catalog",
    )


def _origin_and_path(named: str, own_origin: str) -> tuple[str, PurePosixPath]:
    if local := re.fullmatch(r"(?i)file:(?://(?:localhost)?)?(/.*)", named):
        return LOCAL_ORIGIN, PurePosixPath(unquote(local[1]))
    if not is_url(named):
        return own_origin, PurePosixPath(named)
    scheme, _, host, *parts = named.split("/")
    return f"{scheme}//{host}", PurePosixPath("/", *(parts if scheme == "s3:" else map(unquote, parts)))
