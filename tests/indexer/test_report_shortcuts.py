"""The report's ways of doing less work give what the long ways give. All stars here are simulated."""

from types import SimpleNamespace

import healpy
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy.sparse import coo_array, csgraph

import indexer
from catalogs.base.groups import linked_groups
from catalogs.sky.cell_counts import CellCounts
from indexer.drawing.canvas import ALERT, DPI, house_style, rendered
from indexer.report import holes
from indexer.report.charts import TierCharts
from indexer.report.measurements import measure_index
from indexer.report.tier_map import TierMap
from tests.skies import random_stars, write_stars


@pytest.mark.parametrize(("count", "links"), [(0, 0), (5, 0), (300, 150), (300, 900)])
def test_linked_groups_equal_scipys(count, links):
    pairs = np.random.default_rng(count).integers(max(count, 1), size=(2, links))
    graph = coo_array((np.ones(links, bool), tuple(pairs)), shape=(count, count))
    assert np.array_equal(linked_groups(count, pairs), csgraph.connected_components(graph, directed=False)[1])


@pytest.mark.parametrize(("mean", "contrast", "least_z"), [(4, 0, -1), (6, 1.5, -1), (8, 0.5, 0.3)])
def test_the_first_look_rules_out_many_gaps_but_no_hole(monkeypatch, mean, contrast, least_z):
    nside, rng = 32, np.random.default_rng(mean)
    cells = np.arange(12 * nside**2)
    centres = np.column_stack(healpy.pix2vec(nside, cells))
    expected = mean * np.exp(contrast * np.sin(12 * centres[:, 0])) * (centres[:, 2] > least_z)
    for centre in rng.choice(centres, 80):
        expected[centres @ centre > np.cos(rng.uniform(0.02, 0.06))] *= 0.03
    stars = np.minimum(rng.poisson(expected), 10)
    patterns = np.minimum(stars * (stars - 1) // 2, 16)
    counts = TierMap(
        SimpleNamespace(nside=nside), *(CellCounts(nside, cells[n > 0], n[n > 0]) for n in (stars, patterns))
    )
    first_look, ruled_out = holes._may_be_holes, []

    def keeping_all(counts, regions, uncut):
        kept = first_look(counts, regions, uncut)
        ruled_out.extend(set(pixels) for pixels, is_kept in zip(regions, kept, strict=True) if not is_kept)
        return np.ones_like(kept)

    monkeypatch.setattr(holes, "_may_be_holes", keeping_all)
    monkeypatch.setattr(holes, "_hole", lambda _, rows, *__: SimpleNamespace(rows=rows, area_deg2=len(rows)))
    found, _ = holes.find_holes(counts, 10, tier=0)
    assert len(found) > 5 and len(ruled_out) > 5
    assert not any(set(counts.footprint.cells[hole.rows]) in ruled_out for hole in found)


@pytest.mark.parametrize("rotation", [0, 90, 30])
def test_lettering_lies_where_matplotlib_puts_it(rotation):
    with house_style():
        figure = Figure((2, 2), DPI)
        figure.text(0.3, 0.3, "Åjf 23′ −0.5\n■ quads", color=ALERT, rotation=rotation)
        pictures = [np.asarray(rendered(figure)) for _ in range(2)]
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    assert np.array_equal(*pictures)
    ours, plain = (255.0 - np.asarray(it)[..., :3] for it in (pictures[0], canvas.buffer_rgba()))
    assert ours.sum(axis=(0, 1)) == pytest.approx(plain.sum(axis=(0, 1)), rel=0.03)
    for axis in (0, 1):
        ink = [it.sum(axis=(axis, 2)) for it in (ours, plain)]
        middles = [np.average(np.arange(len(it)), weights=it) for it in ink]
        assert abs(middles[0] - middles[1]) <= 1.5


@pytest.mark.slow
def test_a_tiers_charts_show_nothing_of_the_tier_before(tmp_path):
    catalog = write_stars(tmp_path / "stars.parquet", random_stars(5000, 10.0, 20.0, 6.0))
    tiers = [{"diameter_arcmin": [20, 28]}, {"diameter_arcmin": [150, 210], "max_reuse": 3}]
    index = indexer.build(
        {"name": "two", "catalog": {"path": str(catalog)}, "tiers": tiers}, tmp_path / "index", report=False
    )
    first, second = measure_index(index).tiers
    with house_style():
        charts = TierCharts()
        drawn = [charts.draw(tier) for tier in (first, second, first)]
        assert drawn[1] == TierCharts().draw(second)
    assert drawn[0] == drawn[2] != drawn[1]
