"""The parts of the tuner: its sample of the sky, its shortcut, and its bounds. All the stars are simulated."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.stats import binom

import indexer
from catalogs.sky.keys import keys_of_positions
from catalogs.sky.sphere import ra_dec_deg
from indexer.evaluation import HARSH, Camera
from indexer.evaluation.judging import judge
from indexer.evaluation.rates import Z_95, wilson_interval
from indexer.recipe.inputs import open_inputs
from indexer.recipe.writing import star_lines
from indexer.tuning import excerpt
from indexer.tuning.confirming import EARLY_SIGMAS, Confirmation, early_looks, lower_bound
from indexer.tuning.goal import Goal
from indexer.tuning.sample import SkySample
from indexer.tuning.shapes import MOVES, changed, first_tier, resized
from indexer.tuning.shortcut import Shortcut, known_sources
from indexer.tuning.trial_tiers import built_tiers, trial_tier
from solver.trial import KnownSources, PatternsByStar, TrialSolver, shown_patterns
from tests import skies

CAMERA = Camera.of((1.2, 0.9))
SHALLOW = replace(HARSH, sources=40)


def sample_of(recipe, camera=CAMERA, how=SHALLOW):
    rng = np.random.default_rng(0)
    excerpts = excerpt.Excerpts(open_inputs(indexer.load_recipe(recipe)), how, rng, indexer.Progress())
    return SkySample(excerpts.for_cameras([camera]), [camera], how, 1000, rng)


def known_of(sample, fields):
    return known_sources(map(fields.sources, range(len(fields))), sample.stars.keys)


@pytest.fixture(scope="module")
def cap(tmp_path_factory):
    path = tmp_path_factory.mktemp("cap") / "stars.parquet"
    skies.write_stars(path, skies.random_stars(10_000, radius_deg=5))
    return {"name": "x", "catalog": {"path": str(path)}, "ladder": {"diameter_arcmin": [20, 30]}}


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    """Half the sky, with a crowded cap, in row groups that follow the sky; and the bytes of a lean tier of it."""
    parts = [skies.random_stars(600_000, 0, 90, 90), skies.random_stars(400_000, 0, 90, 40, seed=1)]
    stars = {name: np.concatenate([part[name] for part in parts]) for name in ("ra", "dec", "mag")}
    table = pa.table(stars).take(np.argsort(keys_of_positions(stars["ra"], stars["dec"])))
    folder = tmp_path_factory.mktemp("uneven")
    pq.write_table(table, folder / "stars.parquet", row_group_size=5000)
    tier = first_tier(CAMERA, 4)
    recipe = {"name": "uneven", "catalog": {"path": str(folder / "stars.parquet")}, "tiers": [tier.model_dump()]}
    return recipe, tier, indexer.build(recipe, folder / "index", report=False).tiers[0].entry["bytes"]


def test_patches_span_sparse_and_crowded_sky_and_give_the_size_of_the_whole(uneven):
    recipe, tier, size = uneven
    sample = sample_of(recipe)
    assert not sample.is_whole and len(sample.stars) < 400_000
    _, dec = ra_dec_deg(sample.new_fields(CAMERA, 1000).axes[:, 2])
    assert dec.min() > 0
    assert (dec > 50).mean() == pytest.approx(1 - np.cos(np.radians(40)), abs=0.03)
    assert trial_tier(sample, tier, 2).whole.bytes == pytest.approx(size, rel=0.05)


def test_a_large_catalog_is_read_in_districts(uneven, monkeypatch):
    monkeypatch.setattr(excerpt, "MOST_ROWS", 50_000)
    recipe, tier, size = uneven
    sample = sample_of(recipe, Camera.of((0.6, 0.45)))
    assert sample.census.rows < 120_000
    assert sample.area_deg2 == pytest.approx(41_253 / 2, rel=0.12)
    assert trial_tier(sample, tier, 2).whole.bytes == pytest.approx(size, rel=0.2)


def test_a_large_catalog_on_a_small_footprint_is_read_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(excerpt, "MOST_ROWS", 1000)
    path = skies.write_stars(tmp_path / "stars.parquet", skies.random_stars(10_000, radius_deg=1))
    recipe = {"name": "x", "catalog": {"path": str(path)}, "ladder": {"diameter_arcmin": [4, 6]}}
    sample = sample_of(recipe, Camera.of((0.2, 0.2)))
    assert sample.is_whole and sample.census.rows == 10_000


@pytest.mark.parametrize(("stars_per_pattern", "size"), [(3, 0.4), (4, 0.7), (5, 0.9)])
def test_the_shortcut_solves_what_the_real_search_does_and_no_more(cap, stars_per_pattern, size):
    sample = sample_of(cap)
    built = [trial_tier(sample, resized(first_tier(CAMERA, stars_per_pattern), size), 2)]
    fields = sample.new_fields(CAMERA, 150)
    short = Shortcut(built, len(sample.stars)).solved(known_of(sample, fields), CAMERA)
    solver = TrialSolver(built_tiers(built), work_s=0.1)
    real = np.array([judge(solver, field).right for field in fields])
    assert 0.15 < short.mean() < 0.97
    assert (short & ~real).sum() <= 1
    assert (real & ~short).mean() < 0.15


def test_a_cut_in_parts_is_the_cut_of_the_whole(cap, monkeypatch):
    whole = sample_of(cap).cut(60, 3)
    monkeypatch.setattr("indexer.tuning.sample._PART_STARS", 37)
    np.testing.assert_array_equal(sample_of(cap).cut(60, 3, threads=2).keys, whole.keys)


@pytest.mark.parametrize("stars_per_pattern", [3, 4, 5])
def test_the_patterns_that_a_frame_shows_are_those_that_brute_force_finds(stars_per_pattern):
    rng = np.random.default_rng(0)
    numbers = rng.choice(1_000_000, 1500, replace=False)  # far apart, so that they collide in a hash table
    members = np.array([rng.choice(numbers, stars_per_pattern, replace=False) for _ in range(2000)])
    frames = [rng.choice(np.append(numbers, [-1] * 300), count, replace=False) for count in (0, 3, 400, 1000)]
    stars = np.concatenate(frames, dtype=np.int32)
    known = KnownSources(np.cumsum([0, *map(len, frames)]), np.zeros((len(stars), 2), np.float32), stars)
    expected = [np.isin(members, frame).all(axis=1).sum() for frame in frames]
    assert shown_patterns(known, PatternsByStar.of([members], 1_000_000)).tolist() == expected
    assert expected[-1] > 50


@pytest.mark.slow
@pytest.mark.parametrize(("how", "most_tried"), [(SHALLOW, 0.6), (replace(SHALLOW, noise_px=4), 1)])
def test_failures_are_counted_from_the_hardest_fields_until_they_cease(cap, monkeypatch, how, most_tried):
    """With poor centroids, fields fail however many patterns they show."""
    sample = sample_of(cap, how=how)
    shortcut = Shortcut([trial_tier(sample, resized(first_tier(CAMERA, 4), 1.5), 2)], len(sample.stars))
    known = known_of(sample, sample.new_fields(CAMERA, 1500))
    failures = (~shortcut.solved(known, CAMERA)).sum()
    tried = []
    solved = shortcut.solved
    monkeypatch.setattr(shortcut, "solved", lambda some, camera: tried.extend(some.starts[1:]) or solved(some, camera))
    counted = shortcut.failures(known, CAMERA, 1)
    assert 10 < 0.95 * failures <= counted <= failures
    assert len(tried) <= most_tried * 1500
    assert shortcut.failures(known, CAMERA, 3) == counted


@pytest.mark.slow
def test_a_confirmation_ends_early_only_if_the_goal_is_clearly_reached(cap):
    def confirmed(rate, threads):
        sample = sample_of(cap)
        built = [trial_tier(sample, resized(first_tier(CAMERA, 4), 1.5), 2)]
        goal = Goal([CAMERA.fov_deg], 2048, SHALLOW, True, 1.0, rate, None)
        size, statuses = Confirmation(sample, CAMERA, 1600, goal, threads).rate(built, 1600, indexer.Progress(), "")
        assert len(statuses) == size.fields - size.solved
        return size.fields, size.solved, size.lower_bound

    fields, solved, bound = confirmed(0.5, threads=1)
    assert (fields, solved, bound) == confirmed(0.5, threads=3)
    assert fields == 1000 and 0.5 < bound < wilson_interval(solved, fields)[0]
    fields, solved, bound = confirmed(solved / fields, threads=2)
    assert fields == 1600 and bound == pytest.approx(wilson_interval(solved, fields)[0])


def test_the_bound_is_wider_where_failures_share_their_patches():
    patches = np.arange(10_000) % 100
    spread = np.random.default_rng(0).random(10_000) > 0.02
    assert lower_bound(spread, patches) == pytest.approx(lower_bound(spread, None), abs=0.001)
    assert lower_bound(~np.isin(patches, [20, 70]), patches) < 0.94 < 0.975 < lower_bound(spread, None) < spread.mean()


@pytest.mark.parametrize("rate", [0.5, 0.9, 0.99, 0.9997])
def test_a_recipe_at_the_aim_is_nearly_always_confirmed_and_one_below_the_goal_seldom(rate):
    goal = Goal([(1, 1)], 2048, HARSH, True, 1.0, rate, None)
    fields = goal.confirming_fields(goal.aimed_failure)
    allowed = next(k for k in range(fields) if lower_bound(np.arange(fields) > k, None) < rate)
    assert binom.cdf(allowed, fields, goal.aimed_failure) > 0.9
    assert binom.cdf(allowed, fields, 1 - rate) < 0.03


@pytest.mark.parametrize(("rate", "fields"), [(0.9, 4000), (0.99, 20_000), (0.999, 100_000)])
def test_with_the_early_looks_a_recipe_below_the_goal_passes_as_seldom_as_a_95_percent_bound_allows(rate, fields):
    tried = [*early_looks(fields), fields]
    failures = np.random.default_rng(0).binomial(np.diff([0, *tried]), 1 - rate, (100_000, len(tried))).cumsum(axis=1)
    sigmas = [EARLY_SIGMAS] * (len(tried) - 1) + [Z_95]
    too_many = [
        next(k for k in range(count) if wilson_interval(count - k, count, z)[0] < rate)
        for count, z in zip(tried, sigmas, strict=True)
    ]
    passes = failures < too_many
    assert passes[:, -1].mean() < passes.any(axis=1).mean() < 0.025


@pytest.mark.parametrize("fov", [(0.001, 0.001), (0.05, 0.05), (20, 0.5), (120, 120)])
def test_every_step_gives_a_valid_tier_or_none(fov):
    tier = first_tier(Camera.of(fov), 4)
    others = [changed(tier, **move(tier, way)) for move in MOVES for way in (-1, 1)]
    assert sum(other is not None for other in others) >= 12
    assert tier not in others


def test_a_written_recipe_keeps_its_sections_and_shows_no_credentials(tmp_path):
    (tmp_path / "sky.moc").write_text("3/100")
    given = {
        "name": "x",
        "catalog": [{"path": "https://me:secret@127.0.0.1/stars"}, {"path": "b", "magnitude_offset": "auto"}],
        "curate": {"region": {"moc": "sky.moc"}, "magnitude": [None, 12]},
        "stand_in": {},
        "ladder": {"diameter_arcmin": [4, 6]},
    }
    recipe = indexer.load_recipe(given, tmp_path)
    assert "secret" not in "".join(star_lines(recipe, None))
    (tmp_path / "new").mkdir()
    lines = ["name: x", "ladder: {diameter_arcmin: [4, 6]}", *star_lines(recipe, tmp_path / "new")]
    (tmp_path / "new/x.yaml").write_text("\n".join(lines))
    again = indexer.load_recipe(tmp_path / "new/x.yaml")
    assert [it.path for it in again.catalogs] == [given["catalog"][0]["path"], "../b"]
    assert (again.curate.region.moc, again.curate.magnitude) == ("../sky.moc", (None, 12))
    assert (again.stand_in, again.catalogs[1].magnitude_offset) == (recipe.stand_in, "auto")
