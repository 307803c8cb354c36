"""Curate a catalog into a pandas DataFrame."""

import tempfile
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from catalogs.base.progress import Progress
from catalogs.curation.neighbours import NeighbourRules, curated_bucket
from catalogs.curation.rows import CuratedRows
from catalogs.provenance import METADATA_KEY
from catalogs.reading.scan import Catalog
from catalogs.runs import plan_buckets, write_run
from catalogs.settings import CurateSettings
from catalogs.stars import Ledger, Stars, decoded_ids, joined_ids

_BUCKET_ROWS = 2_000_000
_MOTION_COLUMNS = ("pmra", "pmdec", "ref_epoch")
_NO_STARS = CuratedRows(Stars(np.zeros(0), np.zeros(0), np.zeros(0, np.float32), np.zeros(0, np.int64)), None)


def curated_frame(catalog: Catalog, curate: CurateSettings, progress: Progress) -> pd.DataFrame:
    """The stars that pass every step, in the order read. They have their motions, unless `curate` drops them."""
    ledger = Ledger()
    batches = list(catalog.rows(curate, ledger, Path(), progress=progress))
    frame = _as_frame(batches or [_NO_STARS])
    if len(frame) and (curate.merge_radius_arcsec or curate.remove_lines):
        frame = frame.iloc[_kept_among_neighbours(frame, curate, ledger)].reset_index(drop=True)
    for text in ledger.notices:
        progress.notice(text)
    mark = catalog.mark().model_copy(update={"epoch": curate.epoch if ledger.moved else catalog.epoch})
    # Plain data, since pandas writes `attrs` to Parquet as JSON.
    frame.attrs = {"ledger": asdict(ledger) | {"rows_out": ledger.rows_out}, METADATA_KEY: mark.model_dump()}
    return frame


def _as_frame(batches: list[CuratedRows]) -> pd.DataFrame:
    """Rows that have no id are numbered from 1."""
    ends = np.cumsum([len(stars) for stars, _ in batches])
    ids = joined_ids(
        [
            np.arange(end - len(stars), end) + 1 if stars.ids is None else stars.ids
            for (stars, _), end in zip(batches, ends, strict=True)
        ]
    )
    columns = {
        "id": decoded_ids(ids),
        "ra": np.concatenate([stars.ra_deg for stars, _ in batches]),
        "dec": np.concatenate([stars.dec_deg for stars, _ in batches]),
        "mag": np.concatenate([stars.mag for stars, _ in batches]),
    }
    if any(motions for _, motions in batches):
        parts = [motions or np.full((len(_MOTION_COLUMNS), len(stars)), np.nan) for stars, motions in batches]
        columns |= dict(zip(_MOTION_COLUMNS, np.concatenate(parts, axis=1), strict=True))
    return pd.DataFrame(columns, copy=False)


def _kept_among_neighbours(frame: pd.DataFrame, curate: CurateSettings, ledger: Ledger) -> np.ndarray:
    """The numbers of the rows that are neither duplicates nor on lines, found as a build finds them."""
    rules = NeighbourRules(
        merge_radius_arcsec=curate.merge_radius_arcsec or 0.0,
        overlap_radius_arcsec=0.0,
        remove_lines=curate.remove_lines,
        automatic_offsets=(),
        magnitude=None,
        offsets_mag=(0.0,),
    )
    stars = Stars(frame["ra"].to_numpy(), frame["dec"].to_numpy(), frame["mag"].to_numpy(), np.arange(len(frame)))
    kept = []
    with tempfile.TemporaryDirectory() as folder:
        runs = [write_run([stars], 0, Path(folder, "run"))]
        for bucket in plan_buckets(runs, _BUCKET_ROWS, rules.margin_rad):
            survivors, removed = curated_bucket(runs, bucket, rules)
            kept.append(np.array(survivors.ids))
            ledger.add(removed)
    return np.sort(np.concatenate(kept))
