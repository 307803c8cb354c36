"""`plan` and `tune` try tiers on the stars that a build would index. All the stars are simulated."""

import numpy as np
import pytest

import indexer
from catalogs.runs import KeyedStars
from catalogs.sky.keys import keys_of_positions
from catalogs.sky.sphere import unit_vectors
from indexer.evaluation import HARSH, Camera
from indexer.planning import sampler
from indexer.planning.census import Census
from indexer.planning.sampler import Sampler, StarSelection
from indexer.recipe.inputs import open_inputs
from indexer.tuning.excerpt import Excerpts
from indexer.tuning.sample import SkySample
from tests import skies

CAMERA = Camera.of((0.1, 0.1))
TIER = {"diameter_arcmin": [4, 5.6], "nside": 880, "stars_per_cell": 10}


def joined(*parts):
    return {name: np.concatenate([part[name] for part in parts]) for name in ("ra", "dec", "mag")}


def twins_of(stars, north_arcsec, fainter_mag):
    return stars | {"dec": stars["dec"] + north_arcsec / 3600, "mag": stars["mag"] + fainter_mag}


def built_stars(recipe, folder):
    index = indexer.build(recipe, folder / "index", report=False)
    return index.tiers[0].arrays["keys"], index.manifest["ledger"]["removed"]


@pytest.fixture(scope="module")
def flawed(tmp_path_factory):
    """A recipe and its built stars. One catalog has duplicates and a line, and the other a different zero point."""
    folder = tmp_path_factory.mktemp("flawed")
    stars = skies.random_stars(2000, radius_deg=0.25)
    line = {"ra": np.linspace(149.85, 150.15, 200), "dec": np.full(200, 2.0), "mag": np.full(200, 13.0)}
    first = joined(stars, twins_of(stars, 1, 0.01), line)
    second = twins_of(joined(stars, skies.random_stars(1000, radius_deg=0.25, seed=1)), -0.3, 5)
    recipe = {
        "name": "flawed",
        "catalog": [
            {"path": str(skies.write_stars(folder / "first.parquet", first))},
            {"path": str(skies.write_stars(folder / "second.parquet", second)), "magnitude_offset": "auto"},
        ],
        "curate": {"merge_radius_arcsec": 2, "remove_lines": True},
        "tiers": [TIER],
    }
    keys, removed = built_stars(recipe, folder)
    assert min(removed[step] for step in ("near duplicates", "in an earlier catalog", "lines and spikes")) > 150
    return recipe, keys


def test_a_tuned_sample_has_the_stars_of_the_build(flawed):
    recipe, built = flawed
    rng = np.random.default_rng(0)
    excerpts = Excerpts(open_inputs(indexer.load_recipe(recipe)), HARSH, rng, indexer.Progress())
    sample = SkySample(excerpts.for_cameras([CAMERA]), [CAMERA], HARSH, 1000, rng)
    np.testing.assert_array_equal(sample.cut(TIER["nside"], TIER["stars_per_cell"]).keys, built)


def test_a_plan_counts_the_stars_of_the_build(flawed):
    recipe, built = flawed
    assert indexer.plan(recipe).estimate.tiers[0].stars == len(built)


def test_a_catalog_too_large_to_hold_still_loses_its_duplicates(tmp_path, monkeypatch):
    stars = skies.random_stars(20_000, radius_deg=0.3)
    bright = {name: column[np.argsort(stars["mag"])[:600]] for name, column in stars.items()}
    path = skies.write_stars(tmp_path / "stars.parquet", joined(stars, twins_of(bright, 1, 0.01)))
    recipe = {"name": "x", "catalog": {"path": str(path)}, "curate": {"merge_radius_arcsec": 2}, "tiers": [TIER]}
    built, _ = built_stars(recipe, tmp_path)

    monkeypatch.setattr(sampler, "MOST_HELD_ROWS", 1000)
    inputs = open_inputs(indexer.load_recipe(recipe))
    collected = Sampler(inputs.neighbour_rules, [StarSelection(TIER["nside"], TIER["stars_per_cell"])])
    Census(inputs, collected.add)
    (selected,) = collected.selected()
    assert len(np.setxor1d(selected.keys, built)) <= 0.01 * len(built)


def test_a_star_in_a_cone_is_superseded_by_one_outside_it(flawed):
    rules = open_inputs(indexer.load_recipe(flawed[0])).neighbour_rules
    keys = keys_of_positions(np.full(3, 150.0), 2 + np.array([0, 3599.5, 3600.5]) / 3600)
    cones = [[(tuple(unit_vectors(ra, 2.0).tolist()), np.radians(1))] for ra in (150.0, 10.0)]
    collected = Sampler(rules, [StarSelection(880, 10, each) for each in cones])
    collected.add(KeyedStars(keys, np.array([12, 12, 11], np.float32)).take(np.argsort(keys)), 0)
    assert [stars.keys.tolist() for stars in collected.selected()] == [[keys[0]], []]
