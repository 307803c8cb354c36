"""Turn any catalog into Parquet files partitioned by sky position, in two passes of bounded memory."""

import itertools
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import healpy
import numpy as np

from catalogs.base.errors import InputError
from catalogs.curation.rows import Rows
from catalogs.provenance import Mark, publishing, write_record
from catalogs.scan import Catalog, find_catalog, require_rows
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.stars import Ledger, joined_ids
from catalogs.writing import StarWriter

BUFFER_ROWS = 2_000_000
# Partitions are nested HEALPix cells, fine enough to average this many rows if the catalog covers the sky.
PARTITION_ROWS = 1_000_000
_COARSEST_ORDER, _FINEST_ORDER, _SORTING_ORDER = 1, 5, 13
_MOTION_COLUMNS = ("pmra", "pmdec", "ref_epoch")

Columns = dict[str, np.ndarray]


def ingest(
    settings: CatalogSettings,
    out: Path,
    curate: CurateSettings | None = None,
    more_paths: Sequence[str] = (),
    progress: Callable[[int], None] | None = None,
    buffer_rows: int = BUFFER_ROWS,
) -> tuple[Ledger, Mark]:
    """Write a catalog to the folder `out` with the columns id, ra, dec and mag, and its motions if it has any.

    Rows pass the same steps as in a build. Rows that have no id are numbered from 1 in the order read. `progress` is
    told the size of each batch. Returns the counts, and what the files say of themselves.
    """
    catalog, curate, ledger = find_catalog(settings, Path(), more_paths), curate or CurateSettings(), Ledger()
    if any(path.resolve().is_relative_to(out.resolve()) for path in catalog.files):
        raise InputError(f"{out} holds the files to be ingested; choose another --out")
    if curate.epoch is not None or settings.magnitude_offset == "auto":
        raise InputError("ingest keeps a catalog's own epoch and magnitudes; set epoch and 'auto' offsets in a recipe")
    mark = Mark(
        kind="ingested",
        simulated=catalog.simulated,
        survey=catalog.survey,
        band=catalog.band,
        epoch=catalog.epoch,
        position_error_arcsec=catalog.position_error_arcsec,
    )
    with publishing(out, "ingested") as target:
        spill = _Spill(target / "_spill", _partition_order(catalog), buffer_rows)
        for rows in catalog.rows(curate, ledger, Path(), min(buffer_rows, 500_000), keep_motions=True):
            spill.add(rows)
            if progress:
                progress(len(rows.stars))
        require_rows(ledger, settings.path or str(settings.survey))
        spill.write_partitions(target, mark)
        write_record(
            target,
            mark,
            rows=ledger.rows_out,
            healpix_order=spill.order,
            settings=catalog.resolved.model_dump(mode="json", exclude={"path"}),
            curate=curate.model_dump(mode="json", exclude_defaults=True),
            sources=[{"name": path.name, "bytes": path.stat().st_size} for path in catalog.files],
            ledger=vars(ledger),
        )
    return ledger, mark


def _partition_order(catalog: Catalog) -> int:
    orders = range(_COARSEST_ORDER, _FINEST_ORDER)
    return next((it for it in orders if catalog.estimated_rows <= 12 * 4**it * PARTITION_ROWS), _FINEST_ORDER)


def _joined(parts: list[Columns], names: Sequence[str]) -> Columns:
    columns = {"id": joined_ids([part["id"] for part in parts])}
    for name in names[1:]:
        columns[name] = np.concatenate([part.get(name, np.full(len(part["id"]), np.nan)) for part in parts])
    return columns


def _cells(columns: Columns, order: int) -> np.ndarray:
    return healpy.ang2pix(2**order, columns["ra"], columns["dec"], nest=True, lonlat=True)


class _Spill:
    """Rows waiting on disk, in one file of appended arrays for each partition."""

    def __init__(self, folder: Path, order: int, buffer_rows: int) -> None:
        self.folder, self.order, self.buffer_rows = folder, order, buffer_rows
        self.names = ["id", "ra", "dec", "mag"]
        self.text_ids = False
        self.rows = 0
        self._held: list[Columns] = []
        folder.mkdir(parents=True)

    def add(self, rows: Rows) -> None:
        stars = rows.stars
        ids = np.arange(self.rows + 1, self.rows + len(stars) + 1) if stars.ids is None else stars.ids
        columns = {"id": ids, "ra": stars.ra_deg, "dec": stars.dec_deg, "mag": stars.mag}
        motions = zip(_MOTION_COLUMNS, (rows.east_mas_yr, rows.north_mas_yr, rows.epoch), strict=True)
        columns |= {name: values for name, values in motions if values is not None and not np.isnan(values).all()}
        if len(columns) > 4:
            self.names = ["id", "ra", "dec", "mag", *_MOTION_COLUMNS]
        self.text_ids |= ids.dtype.kind == "S"
        self.rows += len(stars)
        self._held.append(columns)
        if sum(len(part["id"]) for part in self._held) >= self.buffer_rows:
            self._flush()

    def _flush(self) -> None:
        if not self._held:
            return
        columns, self._held = _joined(self._held, self.names), []
        cells = _cells(columns, self.order).astype(np.int16)
        by_cell = np.argsort(cells, kind="stable")
        for rows in np.split(by_cell, np.flatnonzero(np.diff(cells[by_cell])) + 1):
            with (self.folder / f"{cells[rows[0]]:05d}").open("ab") as stream:
                stream.write(bytes([len(columns)]))
                for values in columns.values():
                    np.save(stream, values[rows])

    def _runs(self, path: Path) -> Iterator[Columns]:
        """The rows of one partition, a buffer at a time."""
        parts: list[Columns] = []
        with path.open("rb") as stream:
            while count := stream.read(1):
                parts.append({name: np.load(stream) for name in self.names[: count[0]]})
                if sum(len(part["id"]) for part in parts) >= self.buffer_rows:
                    yield _joined(parts, self.names)
                    parts = []
        if parts:
            yield _joined(parts, self.names)

    def write_partitions(self, target: Path, mark: Mark) -> None:
        self._flush()
        for path in sorted(self.folder.iterdir()):
            names = (target / f"healpix{self.order}-{path.name}-{part:03d}.parquet" for part in itertools.count())
            with StarWriter(names, mark.metadata(), file_rows=4 * self.buffer_rows) as writer:
                for columns in self._runs(path):
                    if self.text_ids and columns["id"].dtype.kind != "S":
                        columns["id"] = columns["id"].astype("S20")
                    in_sky_order = np.argsort(_cells(columns, _SORTING_ORDER), kind="stable")
                    writer.write({name: values[in_sky_order] for name, values in columns.items()})
            path.unlink()
        shutil.rmtree(self.folder)
