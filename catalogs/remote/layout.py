"""Find out what a URL leads to, and which files a HATS catalog has. The answers are cached."""

import csv
import re
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from catalogs.base.errors import InputError
from catalogs.hats import COLLECTION_FILE, NOT_DATA, PRIMARY_TABLE_KEY, PROPERTIES_FILES, parse_properties
from catalogs.remote.address import Address
from catalogs.remote.cells import DEEPEST_ORDER
from catalogs.remote.download import NotParquet, changed_error
from catalogs.remote.file import VERSION_NOTE, RemoteFile
from catalogs.remote.listing import list_files
from catalogs.remote.store import Shelf
from catalogs.remote.transport import Refusal, document

_LAYOUT_NOTE, _MEMBERS_NOTE = "layout", "members"
_PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
_LEAF = re.compile(r"Norder=(\d+)/Dir=\d+/Npix=(\d+)[^/]*(/[^/]+)?$")
_CELLS_PER_FOLDER = 10_000


class Partition(NamedTuple):
    """A nested HEALPix cell, and its path below `dataset`. The path of a folder of files ends in a slash."""

    order: int
    cell: int
    path: str


class HatsLayout(NamedTuple):
    """A HATS catalog. `table` is its folder within a collection, and empty if the URL is that of the catalog."""

    table: str
    properties: dict[str, str]
    partitions: list[Partition]

    def folder(self, catalog: Address) -> Address:
        return catalog / self.table if self.table else catalog


def find_layout(address: Address) -> HatsLayout | None:
    """The layout of the HATS catalog or collection at an address; None if it is a single Parquet file."""
    if layout := _cached_layout(address):
        return layout
    is_named_as_file = address.name.lower().endswith(_PARQUET_SUFFIXES)
    failure = None
    if is_named_as_file or Shelf(address).note(VERSION_NOTE):
        failure = _failure_as_file(address)
        if failure is None:
            return None
    if layout := _read_layout(address):
        Shelf(address).save_note(_LAYOUT_NOTE, layout)
        return layout
    if (failure := failure or _failure_as_file(address)) is None:
        return None
    if is_named_as_file:
        raise failure
    raise InputError(
        f"{address} has no {PROPERTIES_FILES[0]} or {COLLECTION_FILE}, so it is not a HATS catalog, and {failure}"
    )


def require_same_catalog(address: Address) -> None:
    """Before more is downloaded, check that the catalog is the one whose layout and files are in the cache."""
    if (layout := _cached_layout(address)) and _properties(layout.folder(address)) != layout.properties:
        raise changed_error(address, "its properties are new", address)


def files_of(catalog: Address, layout: HatsLayout, partition: Partition) -> list[Address]:
    """The files of one partition."""
    dataset = layout.folder(catalog) / "dataset"
    leaf = dataset / partition.path
    if not partition.path.endswith("/"):
        return [leaf]
    if not (names := Shelf(leaf).note(_MEMBERS_NOTE)):
        names = [name for name in list_files(leaf) if not NOT_DATA.fullmatch(name)] or [
            path.removeprefix(partition.path) for path in _metadata_paths(dataset) if path.startswith(partition.path)
        ]
        if not names:
            raise InputError(
                f"{leaf} should be a folder of files, but neither the server nor dataset/_metadata lists any; "
                "use a mirror that lists its folders, or download the catalog and give its path"
            )
        Shelf(leaf).save_note(_MEMBERS_NOTE, names)
    return [leaf / name for name in names]


def _cached_layout(address: Address) -> HatsLayout | None:
    with suppress(TypeError, ValueError):
        table, properties, partitions = Shelf(address).note(_LAYOUT_NOTE)
        return HatsLayout(table, properties, [Partition(*partition) for partition in partitions])
    return None


def _failure_as_file(address: Address) -> InputError | None:
    try:
        RemoteFile(address, address).size()
    except (Refusal, NotParquet) as failure:
        return failure
    return None


def _entries(address: Address) -> dict[str, str]:
    """Some servers answer with a web page, or with one same file, whatever the path."""
    text = document(address) or ""
    return {} if text.lstrip().startswith(("<", "PAR1")) else parse_properties(text)


def _properties(folder: Address) -> dict[str, str]:
    return next(filter(None, (_entries(folder / name) for name in PROPERTIES_FILES)), {})


def _read_layout(address: Address) -> HatsLayout | None:
    # The margin tables beside a collection's primary one repeat its rows.
    table = _entries(address / COLLECTION_FILE).get(PRIMARY_TABLE_KEY, "").rstrip("/").rpartition("/")[2]
    folder = address / table if table else address
    if not (properties := _properties(folder)):
        if table:
            raise InputError(f"the collection {address} names the catalog {table}, which is missing; check the URL")
        return None
    partitions = _declared_partitions(folder, properties.get("hats_npix_suffix", ".parquet"))
    partitions = partitions or _partitions_among(_metadata_paths(folder / "dataset"))
    partitions = partitions or _partitions_among(list_files(folder / "dataset"))
    if not partitions:
        raise InputError(
            f"the files of {folder} cannot be found: it has no partition_info.csv or dataset/_metadata, and the "
            "server lists no folders; ask its publisher for one of those, or download it and give its path"
        )
    return HatsLayout(table, properties, partitions)


def _declared_partitions(folder: Address, suffix: str) -> list[Partition]:
    address = folder / "partition_info.csv"
    text = (document(address) or "").strip()
    if text.startswith("<"):
        return []
    try:
        cells = {(int(row["Norder"]), int(row["Npix"])) for row in csv.DictReader(text.splitlines())}
    except (KeyError, TypeError, ValueError, csv.Error):
        raise InputError(f"{address} is not a table of Norder and Npix; tell the catalog's publisher") from None
    paths = [
        f"Norder={order}/Dir={cell - cell % _CELLS_PER_FOLDER}/Npix={cell}{suffix}" for order, cell in sorted(cells)
    ]
    return [_checked(Partition(*cell, path)) for cell, path in zip(sorted(cells), paths, strict=True)]


def _checked(partition: Partition) -> Partition:
    if not (0 <= partition.order <= DEEPEST_ORDER and 0 <= partition.cell < 12 * 4**partition.order):
        raise InputError(f"the HATS partition {partition.path} is not a HEALPix cell; tell the catalog's publisher")
    return partition


def _partitions_among(paths: list[str]) -> list[Partition]:
    leaves = filter(None, map(_LEAF.search, paths))
    data = (leaf for leaf in leaves if not NOT_DATA.fullmatch(leaf[0].rpartition("/")[2]))
    return [_checked(Partition(int(leaf[1]), int(leaf[2]), leaf[0])) for leaf in data]


def _metadata_paths(dataset: Address) -> list[str]:
    """The files that `_metadata` names. It is a Parquet footer with the row groups of them all."""
    address = dataset / "_metadata"
    if paths := Shelf(address).note(_MEMBERS_NOTE):
        return paths
    try:
        footer = pq.read_metadata(RemoteFile(address, address).footer())
    except (Refusal, NotParquet, pa.ArrowException):
        return []
    paths = sorted({footer.row_group(at).column(0).file_path or "" for at in range(footer.num_row_groups)})
    Shelf(address).save_note(_MEMBERS_NOTE, paths)
    return paths
