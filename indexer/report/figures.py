"""Draw the figures of a report, and turn them into files and into pictures for the page.

Matplotlib draws on one thread. Other threads compress the tiers that it has finished.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from catalogs.base.threads import on_threads
from indexer.drawing.canvas import Panel, house_style, sheet
from indexer.report.charts import TierCharts, draw_curve
from indexer.report.folder import png_bytes
from indexer.report.maps import Atlas, TierMaps, numbered_holes
from indexer.report.markup import Html, picture
from indexer.report.measurements import IndexMeasurements, TierMeasurements
from indexer.report.memo import ReportMemo, tier_facts
from indexer.report.verdict import SolveRate

_CHARTS_PER_ROW = 3
_MOST_THREADS = 2  # drawing cannot keep more of them busy


class TierFigures(NamedTuple):
    """The pictures of one tier on the page."""

    stars: list[Html]  # a map for each view
    patterns: list[Html]
    charts: list[Html]  # the close-up and the statistics; none if the tier has no patterns


class Figures(NamedTuple):
    catalog: list[Html]
    curve: list[Html]
    tiers: list[TierFigures]


def _pictures(panels: Sequence[Panel]) -> list[Html]:
    return [picture(panel, png_bytes(panel.image)) for panel in panels]


def _saved_picture(path: Path, panel: Panel) -> Html:
    png = png_bytes(panel.image)
    path.write_bytes(png)
    return picture(panel, png)


def _save_maps(folder: Path, number: int, maps: TierMaps) -> str:
    path = folder / f"tier-{number:02d}-density.png"
    path.write_bytes(png_bytes(sheet(maps.rows)))
    return path.name


def _save_charts(folder: Path, number: int, close_up: Panel, *statistics: Panel) -> list[Html]:
    rows = [statistics[start : start + _CHARTS_PER_ROW] for start in range(0, len(statistics), _CHARTS_PER_ROW)]
    (folder / f"tier-{number:02d}-statistics.png").write_bytes(png_bytes(sheet(rows)))
    return [_saved_picture(folder / f"tier-{number:02d}-close-up.png", close_up), *_pictures(statistics)]


def _save_tier(folder: Path, number: int, maps: TierMaps, charts: list[Panel]) -> TierFigures:
    _save_maps(folder, number, maps)
    saved_charts = _save_charts(folder, number, *charts) if charts else []
    return TierFigures(_pictures(maps.stars), _pictures(maps.patterns), saved_charts)


def _figure_facts(measured: IndexMeasurements, tier: TierMeasurements) -> object:
    """All that a tier's figures show. Its file of maps includes the catalog's, and every map marks the targets."""
    manifest = measured.index.manifest
    catalog = [manifest.get(key) for key in ("name", "simulated", "catalogs", "files", "catalog_density_nside")]
    holes = [(number, replace(hole, tiers=())) for number, hole in numbered_holes(tier, measured.holes)]
    shown = [catalog, (manifest["recipe"] or {}).get("curate"), holes, len(tier.holes)]
    return "figures", tier_facts(tier.tier), measured.views, repr(shown)


def _tier_figures(
    folder: Path, measured: IndexMeasurements, atlas: Atlas, threads: int, memo: ReportMemo
) -> list[TierFigures]:
    """Write the files of every tier, and draw those that the memo lacks."""
    facts = [_figure_facts(measured, tier) for tier in measured.tiers]
    known = list(map(memo.get, facts))
    charts = TierCharts()
    jobs = ((folder, it.number, atlas.draw(it), charts.draw(it)) for it in measured.tiers if not known[it.number])
    drawn = iter(list(on_threads(_save_tier, jobs, min(threads, _MOST_THREADS))))
    tiers = []
    for number, earlier in enumerate(known):
        stem = f"tier-{number:02d}-"
        if earlier:
            figures, files = earlier
            for ending, png in files.items():
                (folder / f"{stem}{ending}").write_bytes(png)
        else:
            figures = next(drawn)
            files = {path.name.removeprefix(stem): path.read_bytes() for path in folder.glob(f"{stem}*.png")}
            memo.put(facts[number], (figures, files))
        tiers.append(figures)
    return tiers


def write_maps(folder: Path, measured: IndexMeasurements, threads: int) -> list[str]:
    """Write the density maps of each tier, and return the names of the files."""
    with house_style():
        atlas = Atlas(measured)
        jobs = ((folder, tier.number, atlas.draw(tier)) for tier in measured.tiers)
        return list(on_threads(_save_maps, jobs, min(threads, _MOST_THREADS)))


def write_figures(
    folder: Path, measured: IndexMeasurements, rate: SolveRate, threads: int, memo: ReportMemo
) -> Figures:
    """Write every PNG file of a report, and return the same figures as the page shows them."""
    with house_style():
        atlas = Atlas(measured)
        tiers = _tier_figures(folder, measured, atlas, threads, memo)
        curves = [draw_curve(rate.curve, rate.depths, measured.index.simulated)] if rate.curve else []
    saved_curves = [_saved_picture(folder / "solve-rate.png", panel) for panel in curves]
    return Figures(_pictures(atlas.catalog), saved_curves, tiers)
