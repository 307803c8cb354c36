"""Tuning: the promise of its recipe, its limits, its advice and its command. All the stars are simulated."""

import json
from dataclasses import replace

import numpy as np
import pytest
import yaml
from PIL import Image
from typer.testing import CliRunner

import indexer
from indexer.cli.app import app
from indexer.evaluation import HARSH
from indexer.recipe.inputs import open_inputs
from indexer.tuning.excerpt import Excerpts
from indexer.tuning.goal import Goal
from indexer.tuning.ladder import TunedLadder
from indexer.tuning.review import Review
from indexer.tuning.shapes import resized
from tests import skies

FOV = (0.4, 0.3)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("few_tuning_fields")]


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    """About 200 stars in a frame, on 100 frames' worth of sky. It has no tiers."""
    path = skies.write_stars(tmp_path_factory.mktemp("sky") / "stars.parquet", skies.random_stars(20_000, radius_deg=2))
    return {"name": "sky", "catalog": {"path": str(path)}}


def tier_bytes(index):
    return sum(tier.entry["bytes"] for tier in index.tiers)


def test_the_recipe_keeps_its_promise_in_a_fraction_of_the_bytes(recipe, tmp_path):
    tuning = indexer.tune(recipe, FOV, solve_rate=0.9, shapes=6, threads=2)
    (size,) = tuning.tuned.sizes
    assert tuning.reached and not tuning.warnings and tuning.given is None
    assert 0.9 <= size.lower_bound < size.solve_rate < 0.98
    assert size.cpu_s["p50"] > 0
    assert tuning.tuned.bytes < tuning.papers.bytes / 5
    shallowest, *_, assumed = tuning.by_depth
    assert shallowest.solved_fraction < 0.5 and (assumed.is_assumed, assumed.solved) == (True, size.solved)
    assert "12 stars" in tuning.text and tuning.as_json()["by_depth"][0]["stars"] == 12

    index = indexer.build(tuning.save(tmp_path / "tuned.yaml"), tmp_path / "index", report=False)
    assert index.name == "sky_tuned"
    assert tier_bytes(index) == pytest.approx(tuning.tuned.bytes, rel=0.03)
    measured = indexer.evaluate(index, FOV, 400, degradation=HARSH, seed=5, timeout_s=0.05, refine=False)
    assert measured.interval[1] > size.lower_bound and measured.solved_fraction > 0.87
    assert indexer.tune(recipe, FOV, solve_rate=0.9, shapes=6, threads=1).text == tuning.text


def test_a_ladder_stays_within_its_size_and_every_band_has_a_tier(recipe, tmp_path):
    tuning = indexer.tune(recipe, (0.3, 0.2), up_to_deg=0.8, max_size="150kB", shapes=0)
    assert tuning.reached and tuning.solve_rate is None
    assert [size.fov_deg[0] for size in tuning.tuned.sizes] == [0.3, 0.416, 0.577, 0.8]
    assert tuning.tuned.sizes[-1].solve_rate > 0.9
    index = indexer.build(tuning.recipe, tmp_path / "index", report=False)
    assert 110_000 < tier_bytes(index) <= 150_000
    assert len(index.tiers) == 2 and all(tier.patterns > 300 for tier in index.tiers)
    with Image.open(indexer.tuning.plot_tuning(tuning, tmp_path)) as chart:
        assert chart.width > 1500


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fov_deg": (0.11, 0.08)}, ("the catalog has only", "use a catalog that reaches", "`degradation=REALISTIC`")),
        ({"degradation": replace(HARSH, sources=14)}, ("the camera shows only", "expose for longer")),
        ({"max_size": "40kB"}, ("40 kB holds too few", "raise `max_size`")),
    ],
    ids=["catalog", "camera", "size"],
)
def test_a_goal_out_of_reach_gets_its_reason_and_a_remedy(recipe, changes, words):
    tuning = indexer.tune(recipe, **{"fov_deg": FOV, "solve_rate": 0.99, "shapes": 0} | changes)
    assert not tuning.reached and 0 < tuning.tuned.lower_bound < 0.99
    assert all(word in tuning.warnings[0] for word in words), tuning.warnings
    assert "NOT REACHED" in tuning.text


def test_a_catalog_with_no_more_stars_to_give_gets_more_patterns(recipe):
    dense = {"diameter_arcmin": [2.5, 5], "nside": 4000}
    tuning = indexer.tune(recipe | {"tiers": [dense]}, (0.17, 0.13), max_size="20MB", shapes=0)
    assert tuning.recipe.tiers[0].max_reuse > 6
    assert tuning.tuned.solve_rate > tuning.papers.solve_rate - 0.05
    assert tuning.given.solve_rate > 0.8  # though its tier could hold far more stars than the tuner keeps


def test_a_winner_that_fails_on_new_fields_is_enlarged_until_it_reaches_the_goal(recipe):
    goal = Goal([FOV], 2048, HARSH, scale_hint=True, work_s=1.0, rate=0.9, most_bytes=None)
    rng, progress = np.random.default_rng(0), indexer.Progress()
    excerpts = Excerpts(
        open_inputs(indexer.load_recipe(recipe | {"ladder": {"diameter_arcmin": [4, 6]}})), HARSH, rng, progress
    )
    ladder = TunedLadder(goal, excerpts, stars_per_pattern=4, shapes=0, rng=rng, threads=2, progress=progress)
    (band,) = ladder.bands
    small = band.bench.trial(resized(band.tuned.settings, 0.6))
    assert small.worst > 1 - goal.rate
    band.tuned = small._replace(failures=band.tuned.failures)  # as if it had been lucky on the fields of the search

    review = Review(ladder, [], rng, 2, progress)
    assert review.tuned.bytes > 1.2 * small.bytes
    assert review.tuned.lower_bound >= goal.rate and not review.shortfalls()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"solve_rate": 99}, "as in 0.99"),
        ({"solve_rate": 1}, "up to 0.9999"),
        ({"solve_rate": float("nan")}, "solve rate"),
        ({"max_size": "big"}, "with its unit"),
        ({"max_size": 2}, "with its unit"),
        ({"fov_deg": (0, 1)}, "the field is"),
        ({"fov_deg": (30, 20)}, "does not fit in the catalog's footprint"),
        ({"fov_deg": (0.01, 0.01)}, "no recipe solves any"),
        ({"degradation": replace(HARSH, sources=3)}, "no recipe solves any.*the camera shows only"),
        ({"up_to_deg": 40}, "40 x 30 degrees does not fit"),
        ({"up_to_deg": 0.1}, "give a width from 0.4"),
        ({"seed": -1}, "seed"),
        ({"shapes": -1}, "shapes"),
        ({"pixels": 3}, "pixels"),
        ({"timeout_s": 0}, "timeout"),
        ({"name": "../x"}, "slashes"),
    ],
)
def test_bad_input_is_refused_clearly(recipe, changes, message):
    with pytest.raises(indexer.InputError, match=message):
        indexer.tune(recipe, **{"fov_deg": FOV, "shapes": 0} | changes)


def test_the_command_writes_a_recipe_that_builds_from_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skies.write_stars(tmp_path / "a: #b.parquet", skies.random_stars(8000, radius_deg=1.2))
    given = {
        "name": "mine",
        "catalog": {"path": "a: #b.parquet", "columns": {"mag": "mag + 1"}},
        "curate": {"filter": "dec > 1", "merge_radius_arcsec": 3},
        "tiers": [{"diameter_arcmin": [6, 9], "stars_per_pattern": 3}],
    }
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(given))
    words = ["tune", "mine.yaml", "--fov", "0.4", "0.3", "--shapes", "0", "--typical", "--out", "new/lean.yaml"]
    done = CliRunner().invoke(app, [*words, "--solve-rate", "0.9", "--scatter", "0.7", "--json"])
    assert done.exit_code == 0, done.exception
    record = json.loads(done.stdout)
    assert record["reached"] and record["bytes"] < record["given"]["bytes"]
    assert (record["degradation"]["scatter_mag"], record["degradation"]["missing"]) == (0.7, 0.1)
    with Image.open("new/lean.png") as chart:
        assert len(chart.getcolors(100_000)) > 50

    before, after = indexer.load_recipe("mine.yaml"), indexer.load_recipe("new/lean.yaml")
    assert (after.name, after.curate, after.tiers[0].stars_per_pattern) == ("lean", before.curate, 3)
    assert after.catalogs[0].columns == before.catalogs[0].columns
    assert indexer.build("new/lean.yaml", report=False).tiers[0].patterns

    text = (tmp_path / "new/lean.yaml").read_text()
    assert "exists" in str(CliRunner().invoke(app, words).exception)
    assert (tmp_path / "new/lean.yaml").read_text() == text
    done = CliRunner().invoke(app, [*words, "--force", "--solve-rate", "0.99", "--max-size", "12kB"])
    assert done.exit_code == 1 and "raise --max-size" in done.stderr and "NOT REACHED" in done.stdout
    assert "--max-size" in (tmp_path / "new/lean.yaml").read_text()
