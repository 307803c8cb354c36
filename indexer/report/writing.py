"""Measure an index, draw it, and write the results."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from catalogs.base.budget import Budget
from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.in_memory import CatalogArgument
from catalogs.remote.command import asking_once
from catalogs.runs import Run
from indexer.coverage.standings import FieldStanding, standings
from indexer.coverage.survey import survey_index
from indexer.evaluation.curve import assumed_curve, measured_curves
from indexer.evaluation.field_catalog import catalog_for, catalog_of_runs
from indexer.evaluation.space_cameras import CameraRate, camera_rates, has_space_patterns
from indexer.report.figures import write_figures, write_maps
from indexer.report.folder import PAGE, RECORD, ReportFolder
from indexer.report.measurements import IndexMeasurements, measure_index
from indexer.report.memo import ReportMemo
from indexer.report.page import page
from indexer.report.records import earlier_rate, report_json, write_healpix
from indexer.report.target_verdict import are_alike, cameras_by_field, unserved_texts
from indexer.report.verdict import SolveRate, judge
from solver.index.manifest import has_limited_depth
from solver.index.reader import Index
from solver.opening import open_index

_MOST_POOLED = 100  # fields; with more, the curve's frames cannot be placed from a sample of the stars
_POOLED_NOTE = "No one curve describes all these fields, so each has its own sizes."


def _write_healpix_maps(folder: Path, measured: IndexMeasurements) -> None:
    simulated = measured.index.simulated
    if catalog := measured.catalog:
        limited_depth = has_limited_depth(measured.index.manifest)
        write_healpix(folder / "catalog-density.fits", catalog.footprint, simulated, limited_depth, STARS=catalog.stars)
    for tier in measured.tiers:
        path = folder / f"tier-{tier.number:02d}-density.fits"
        write_healpix(path, tier.counts.footprint, simulated, STARS=tier.counts.stars, PATTERNS=tier.counts.patterns)


def _solve_rate(index: Index, runs: Sequence[Run], catalog: CatalogArgument | None, record: Path) -> SolveRate:
    try:
        depths = measured_curves(index, catalog_of_runs(index, runs) if runs else catalog_for(index, catalog))
    except InputError:
        if catalog is not None:
            raise
        if earlier := earlier_rate(record, index):
            note = "The catalog can no longer be read, so the solve rate is that of the earlier report."
            return earlier._replace(note=note + " It is for a camera as deep as the catalog." * (not earlier.depths))
        return SolveRate(
            [],
            "The solve rate was not measured, because the catalog that test fields are cut from cannot be read. "
            "Give it with `indexer report INDEX --catalog PATH`.",
        )
    note = "" if depths else "The solve rate was not measured: no test field fits in the footprint."
    return SolveRate(assumed_curve(depths), note, depths=depths)


def _cameras(index: Index, targets: Sequence[FieldStanding]) -> list[CameraRate]:
    """The rates of Hubble's and Webb's cameras, if the index is of any use to them."""
    if not has_space_patterns(index):
        return []
    cameras = cameras_by_field(targets) if targets else camera_rates(index)
    return cameras if any(camera.solved_with_pointing for camera in cameras) else []


def plot(index: PathLike, out: PathLike | None = None, *, force: bool = False) -> list[Path]:
    """Draw the density of the catalog, the cut stars and the patterns, as one PNG file per tier.

    - `index`: an index folder, or an Astrometry.net index file or a folder of them.
    - `out`: the folder to write to. The default is `report` in the index folder; for Astrometry.net files it is
      `NAME-report` in the current folder.
    - `force`: also replace files of these names that are another index's, or that sky-indexer did not write.

    Returns the paths of the files. Raises `InputError` if the index cannot be opened, if `out` cannot be written, or
    if such a file is in the way.
    """
    opened = open_index(index)
    folder = ReportFolder(opened, out, force, page=False)
    threads = Budget.of(None, None).threads
    measured = measure_index(opened, threads)
    with folder.drafting() as draft:
        names = write_maps(draft, measured, threads)
    return [folder.path / name for name in names]


@asking_once()
def write_report(
    index: PathLike,
    out: PathLike | None = None,
    *,
    catalog: CatalogArgument | None = None,
    threads: int | None = None,
    force: bool = False,
) -> Path:
    """Write the report's page, and its figures as PNG, JSON and HEALPix FITS files.

    - `index`, `out`, `force`: as for `plot`.
    - `catalog`: the path of the catalog to cut test fields from, for the solve rate. The default is the catalog that
      the index was built from. If that cannot be read, the report keeps its earlier solve rate, or has none.
    - `threads`: the most threads to work with. The default is all cores.

    Returns the path of the page. Raises `InputError` as `plot` does, and if `catalog` cannot be read.
    """
    threads = Budget.of(None, threads).threads
    return _write(open_index(index), out, threads, ReportMemo(), catalog=catalog, force=force)[0]


def write_build_report(index: Index, runs: Sequence[Run], threads: int, memo: ReportMemo) -> list[str]:
    """Write the report of a new index, and return sentences that name the fields which it does not serve.

    Test fields are cut from the build's `runs`, so no catalog is read again.
    """
    return unserved_texts(_write(index, None, threads, memo, runs=runs)[1])


def _write(
    index: Index,
    out: PathLike | None,
    threads: int,
    memo: ReportMemo,
    runs: Sequence[Run] = (),
    catalog: CatalogArgument | None = None,
    force: bool = False,
) -> tuple[Path, list[FieldStanding]]:
    folder = ReportFolder(index, out, force, page=True)
    survey = survey_index(index)
    targets = standings(index, survey)

    def tried() -> SolveRate:
        if len(targets) <= _MOST_POOLED and are_alike(targets):
            rate = _solve_rate(index, runs, catalog, folder.path / RECORD)
        else:
            if catalog is not None:
                catalog_for(index, catalog)  # a wrong path is an error, even though no frame is cut from it
            rate = SolveRate([], _POOLED_NOTE)
        return rate._replace(cameras=_cameras(index, targets), targets=targets)

    if runs and threads > 1:
        # Counting leaves the interpreter free for the trials. Without `runs`, they must read a whole catalog, and
        # Ctrl-C could not end that on another thread.
        with ThreadPoolExecutor(1) as pool:
            trials = pool.submit(tried)
            measured = measure_index(index, threads, survey, memo)
        rate = trials.result()
    else:
        rate = tried()
        measured = measure_index(index, threads, survey, memo)
    verdict = judge(measured, rate)
    with folder.drafting() as draft:
        (draft / RECORD).write_bytes(report_json(measured, rate, verdict))
        figures = write_figures(draft, measured, rate, threads, memo)
        _write_healpix_maps(draft, measured)
        (draft / PAGE).write_bytes(page(measured, rate, verdict, figures, survey.stars))
    return folder.path / PAGE, targets
