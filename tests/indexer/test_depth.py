"""The depth that a forecast assumes, and what a rate may not depend on. The stars are simulated."""

import itertools
import json
import time
from dataclasses import replace

import numpy as np
import pytest

import indexer
import solver
from indexer.evaluation import CLEAN, DEEP, HARSH, REALISTIC, cut_fields
from tests import skies

pytestmark = pytest.mark.slow
WIDE = (0.75, 0.6)  # so that the patterns are made of stars which a short exposure does not show
QUICK = {"timeout_s": 0.02, "refine": False}


@pytest.fixture(scope="module")
def indices(tmp_path_factory):
    """Indices of one sky: of all its stars, twice with as many patterns, and of its brighter half."""
    folder, stars = tmp_path_factory.mktemp("depth"), skies.random_stars(12_000, radius_deg=0.8)
    bright = {name: column[stars["mag"] < np.median(stars["mag"])] for name, column in stars.items()}

    def built(name, table):
        catalog = {"path": str(skies.write_stars(folder / f"{name}.parquet", table))}
        recipe = {"name": name, "catalog": catalog, "tiers": [{"diameter_arcmin": [2.8, 4]}]}
        return indexer.build(recipe, folder / name, report=False)

    return built("deep", stars), built("turned", stars | {"mag": stars["mag"][::-1]}), built("bright", bright)


def test_the_assumed_camera_sees_fifty_stars_in_the_median_field(indices):
    fields = cut_fields(indices[0], WIDE, 41, degradation=replace(CLEAN, sources=None))
    counts = [len(field.xy) for field in fields]
    assert abs(np.median(counts) - 50) <= 1 and min(counts) < 45 and max(counts) > 55
    assert len({field.degradation.limit_mag for field in fields}) == 1
    assert cut_fields(indices[0], (0.05, 0.05), 9)[0].degradation == DEEP  # the catalog has fewer


def test_the_default_is_no_camera_as_deep_as_the_catalog(indices):
    default, deep = (indexer.evaluate(indices[0], WIDE, 30, degradation=how, **QUICK) for how in (REALISTIC, DEEP))
    assert default.solved < deep.solved - 10 and not deep.by_depth
    assert [rate.stars for rate in default.by_depth] == [12, 25, 50, 100, None]
    assert [rate.solved for rate in default.by_depth][2::2] == [default.solved, deep.solved]
    row = default.by_depth[3]
    told = indexer.evaluate(indices[0], WIDE, 30, degradation=replace(REALISTIC, limit_mag=row.limit_mag), **QUICK)
    assert (told.solved, list(told.by_depth)) == (row.solved, [])
    assert "50 stars, assumed" in str(default) and "depth" not in str(told).replace(str(told.catalog), "")
    assert indexer.evaluate(indices[0], WIDE, 3, degradation=HARSH, **QUICK).by_depth[-1].is_assumed


def test_the_command_gives_the_rates_by_depth_unless_it_is_told_the_depth(indices, run_here):
    words = ["evaluate", indices[0].path, "--fov", *WIDE, "--fields", 5, "--timeout", 0.01, "--json"]
    unknown, known = (json.loads(run_here(*words, *more).stdout) for more in ([], ["--sources", 60]))
    (assumed,) = (rate for rate in unknown["by_depth"] if rate["is_assumed"])
    assert unknown["depth_assumed"] and assumed["limit_mag"] == unknown["degradation"]["limit_mag"]
    assert (known["depth_assumed"], known["by_depth"], known["degradation"]["limit_mag"]) == (False, [], None)


def test_the_report_has_a_curve_for_each_depth(indices, tmp_path):
    page = indexer.write_report(indices[0], tmp_path)
    record = json.loads(page.with_name("report.json").read_bytes())
    curves = {curve["stars"]: curve["solve_rate"] for curve in record["solve_rate_by_depth"]}
    assert [point["solved"] for point in curves[50]] == [point["solved"] for point in record["solve_rate"]]
    widest = [curves[stars][-1]["solved"] / curves[stars][-1]["fields"] for stars in (12, 50, None)]
    assert widest == sorted(widest) and widest[0] < widest[-1]
    assert "short exposure" in json.dumps(record["findings"]) and "12 stars</th>" in page.read_text()


def _outcomes(comparison):
    return {
        it.index: ([outcome._replace(cpu_s=0) for outcome in it.outcomes], it.by_depth) for it in comparison.evaluations
    }


def test_a_rate_depends_neither_on_the_order_of_the_indices_nor_on_the_load(indices, monkeypatch):
    def compared(order, threads=1):
        return _outcomes(indexer.compare(order, (0.12, 0.1), 12, threads=threads, timeout_s=0.005))

    usual = compared(indices)
    assert 0 < sum(not outcome.cause for outcomes, _ in usual.values() for outcome in outcomes) < 36
    assert compared(indices[::-1]) == compared([*indices[1:], indices[0]]) == usual
    clock = itertools.count(step=100)  # a machine so busy that each step takes minutes
    for name in ("perf_counter", "monotonic", "thread_time", "process_time"):
        monkeypatch.setattr(time, name, lambda: next(clock))
    assert compared(indices, threads=4) == usual


def test_tiers_with_as_many_patterns_are_searched_in_one_order(indices, monkeypatch):
    for index in indices:
        monkeypatch.setattr(index.tiers[0], "patterns", 1000)
    assert solver.Solver(indices).tiers == solver.Solver(indices[::-1]).tiers
