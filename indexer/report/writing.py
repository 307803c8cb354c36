"""Survey an index, draw it, and write the results."""

from collections.abc import Sequence
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.runs import Run
from indexer.evaluation import solve_rate_curve
from indexer.report.canvas import house_style, sheet
from indexer.report.charts import draw_close_up, draw_curve, draw_statistics
from indexer.report.folder import Folder, default_folder, png_bytes
from indexer.report.maps import Atlas, draw_atlas
from indexer.report.measurements import Survey, survey_index
from indexer.report.page import Figures, page
from indexer.report.records import earlier_curve, report_json, write_healpix
from indexer.report.verdict import SolveRate, judge
from solver.index.reader import Index
from solver.opening import open_index

PAGE, RECORD = "index.html", "report.json"
_CHARTS_A_ROW = 3


def _write_density_pictures(folder: Folder, atlas: Atlas) -> None:
    for number in range(len(atlas.stars)):
        folder.write(f"tier-{number:02d}-density.png", png_bytes(sheet(atlas.rows(number))))


def _write_charts(folder: Folder, figures: Figures) -> None:
    for panel in figures.curve:
        folder.write("solve-rate.png", png_bytes(panel.image))
    for number, (close_up, charts) in enumerate(zip(figures.close_ups, figures.statistics, strict=True)):
        if charts:
            rows = [charts[start : start + _CHARTS_A_ROW] for start in range(0, len(charts), _CHARTS_A_ROW)]
            folder.write(f"tier-{number:02d}-close-up.png", png_bytes(sheet([close_up])))
            folder.write(f"tier-{number:02d}-statistics.png", png_bytes(sheet(rows)))


def _write_healpix_maps(folder: Folder, survey: Survey) -> None:
    simulated = survey.index.simulated
    if survey.catalog:
        with folder.writing("catalog-density.fits") as path:
            write_healpix(path, survey.catalog_nside, survey.catalog.pixels, simulated, STARS=survey.catalog.counts)
    for tier in survey.tiers:
        counts = tier.coverage
        with folder.writing(f"tier-{tier.number:02d}-density.fits") as path:
            write_healpix(path, counts.nside, counts.pixels, simulated, STARS=counts.stars, PATTERNS=counts.patterns)


def _solve_rate(index: Index, runs: Sequence[Run] | None, catalog: PathLike | None, record: Path) -> SolveRate:
    try:
        curve = solve_rate_curve(index, runs=runs, catalog=catalog)
    except InputError:
        if catalog is not None:
            raise
        if curve := earlier_curve(record, index):
            return SolveRate(
                curve, "The catalog can no longer be read, so the solve rate is that of the earlier report."
            )
        return SolveRate(
            [],
            "The solve rate was not measured, because the catalog that test fields are cut from cannot be read. "
            "Give it with `indexer report INDEX --catalog PATH`.",
        )
    return SolveRate(curve, "" if curve else "The solve rate was not measured: no test field fits in the footprint.")


def plot(index: PathLike, out: PathLike | None = None) -> list[Path]:
    """Draw the density of catalog, cut stars and patterns: one PNG file for each tier, whose paths are returned.

    `out` is by default the folder `report` in the index; for Astrometry.net files, `<name>-report` in the current one.
    """
    opened = open_index(index)
    folder = Folder(default_folder(opened) if out is None else Path(out), "tier-00-density.png")
    survey = survey_index(opened)
    with house_style():
        atlas = draw_atlas(survey)
    _write_density_pictures(folder, atlas)
    return folder.written


def write_report(
    index: PathLike, out: PathLike | None = None, *, runs: Sequence[Run] | None = None, catalog: PathLike | None = None
) -> Path:
    """Write the report's page, whose path is returned, and its figures as PNG, JSON and HEALPix FITS.

    `out` is as for `plot`. The solve rate is measured on fields from `catalog`, or from a build's sorted `runs`, or
    else from the catalog that the recipe names.
    """
    opened = open_index(index)
    folder = Folder(default_folder(opened) if out is None else Path(out), PAGE)
    rate = _solve_rate(opened, runs, catalog, folder.path / RECORD)
    survey = survey_index(opened)
    verdict = judge(survey, rate)
    with house_style():
        figures = Figures(
            draw_atlas(survey),
            [draw_curve(rate.curve, opened.simulated)] if rate.curve else [],
            [draw_close_up(tier) for tier in survey.tiers],
            [draw_statistics(tier) for tier in survey.tiers],
        )
    folder.write(RECORD, report_json(survey, rate, verdict))
    _write_density_pictures(folder, figures.atlas)
    _write_charts(folder, figures)
    _write_healpix_maps(folder, survey)
    folder.write(PAGE, page(survey, rate, verdict, figures))
    folder.remove_stale()
    return folder.path / PAGE
