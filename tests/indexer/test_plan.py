"""Plans: recipes for cameras, and estimates of builds."""

import csv
import json

import numpy as np
import pytest
from typer.testing import CliRunner

import indexer
import solver
from catalogs.base.errors import InputError
from catalogs.sky.sphere import separation_rad, unit_vectors
from indexer.cli.app import app
from indexer.planning import census
from tests import skies

CONE = {"cone": {"ra": 0, "dec": 60, "radius_deg": 2}}
GAIA, ABSENT = {"catalog": {"survey": "gaia-bright"}}, {"catalog": {"path": "absent"}}
SKIES = {
    "all-sky, shallow": GAIA | {"tiers": [{"diameter_arcmin": [22, 30]}]},
    "all-sky, deep": GAIA | {"tiers": [{"diameter_arcmin": [120, 170]}, {"diameter_arcmin": [1000, 1400]}]},
    "patch, deep to shallow": ABSENT
    | {
        "stand_in": {"region": CONE, "limit_mag": 18},
        "tiers": [{"diameter_arcmin": [1.4, 2]}, {"diameter_arcmin": [4, 5.6], "stars_per_pattern": 3, "passes": 4}],
    },
    "arcminutes wide, shallow": ABSENT
    | {
        "stand_in": {"region": {"cone": {"ra": 9, "dec": -90, "radius_deg": 0.06}}, "limit_mag": 24},
        "tiers": [{"diameter_arcmin": [0.5, 1]}, {"diameter_arcmin": [3, 4]}],
    },
}


def assert_close(planned, index):
    for guess, tier in zip(planned.estimate.tiers, index.tiers, strict=True):
        made = tier.stars, tier.patterns, tier.entry["bytes"]
        assert (guess.stars, guess.patterns, guess.bytes) == pytest.approx(made, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("sky", SKIES)
def test_sizes_are_within_a_quarter(sky, tmp_path):
    recipe = {"name": "sized", **SKIES[sky]}
    planned = indexer.plan(recipe)
    assert_close(planned, indexer.build(recipe, tmp_path / "index", report=False))
    assert any("too shallow" in warning for warning in planned.warnings) == ("shallow" in sky)
    assert ("simulated" in str(planned)) == ("stand_in" in recipe)


def test_a_catalog_alone_gets_the_tiers_that_it_can_fill(tmp_path, monkeypatch):
    monkeypatch.setattr(census, "_HELD_ROWS", 100)  # as for a catalog too large to hold
    stars = skies.random_stars(20_000, radius_deg=1)
    stars["id"] = np.char.add("a long name, ", stars["id"].astype(str))
    planned = indexer.plan(catalog=skies.write_stars(tmp_path / 'it\'s "#1": é.parquet', stars))
    index = indexer.build(planned.save(tmp_path / "planned.yaml"), tmp_path / "index", report=False)
    assert_close(planned, index)
    assert planned.estimate.area_deg2 == pytest.approx(np.pi, rel=0.05)
    assert index.tiers[0].diameter_arcmin[0] < 2.5 and index.tiers[-1].diameter_arcmin[1] > 40


def test_tiers_that_get_no_patterns_are_named(tmp_path):
    path = skies.write_stars(tmp_path / "few.parquet", skies.random_stars(400, radius_deg=1))
    tiers = [{"diameter_arcmin": [0.1, 0.14]}, {"diameter_arcmin": [300, 400]}]
    planned = indexer.plan({"name": "few", "catalog": {"path": str(path)}, "tiers": tiers}, fov_deg=(0.1, 0.1))
    assert [tier.patterns for tier in planned.estimate.tiers] == [0, 0]
    for warning, words in zip(
        planned.warnings, ["too shallow", "too little sky", "no tier suits", "average frame"], strict=True
    ):
        assert words in warning


@pytest.mark.parametrize(
    ("picture", "camera"),
    [
        ("sony-210mm-pleiades.jpg", {"focal_length_mm": 210, "pixel_um": 3.9, "sensor_px": (6000, 3376)}),
        ("canon-south-pole-wide.jpg", {"focal_length_mm": 38, "sensor_mm": (22.5, 15)}),
    ],
)
def test_a_planned_recipe_solves_a_real_picture_from_that_camera(picture, camera, shared_data, tmp_path):
    index = indexer.build(indexer.plan(**camera).save(tmp_path / "camera.yaml"), tmp_path / "index", report=False)
    found = solver.Solver([index]).solve_image(shared_data / "images" / picture, ignore_header=True, timeout_s=np.inf)
    rows = csv.DictReader((shared_data / "truth.csv").read_text().splitlines())
    points = [[float(row[key]) for key in ("x", "y", "ra_deg", "dec_deg")] for row in rows if picture in row["file"]]
    x, y, ra, dec = np.array(points).T
    miss = separation_rad(found.astrometry.to_sky(np.column_stack([x, y]) - 1), unit_vectors(ra, dec))
    assert np.degrees(np.median(miss)) * 3600 / found.scale_arcsec_px < 10


@pytest.mark.slow
@pytest.mark.parametrize(("fov", "survey"), [((1.5, 1), "gaia"), ((0.06, 0.06), "sdss"), ((0.01, 0.01), "sdss")])
def test_a_narrow_field_gets_a_deeper_survey_and_a_trial_that_builds(fov, survey, tmp_path):
    planned = indexer.plan(fov_deg=fov)
    path = planned.save(tmp_path / "narrow.yaml")
    assert indexer.load_recipe(path).as_json() == planned.recipe.as_json()
    assert planned.recipe.catalogs[0].survey == survey and "indexer build THIS_FILE --fetch --cone" in planned.text
    assert any("pass the limit" in warning for warning in planned.warnings) == (fov[0] == 0.01)
    index = indexer.build(path, tmp_path / "index", report=False)
    assert index.simulated and indexer.evaluate(index, fov, 10, refine=False).solved >= 9


def test_the_command_writes_a_recipe_and_keeps_an_existing_one(tmp_path):
    path, options = tmp_path / "m42.yaml", ["plan", "--fov", "0.5", "0.4", "--cone", "83.8", "-5.4", "3"]
    printed = json.loads(CliRunner().invoke(app, [*options, "--out", str(path), "--json"]).stdout)
    assert printed["recipe_yaml"] == path.read_text() == CliRunner().invoke(app, [*options, "--name", "m42"]).stdout
    assert printed["area_deg2"] == pytest.approx(9 * np.pi, rel=0.01)
    assert indexer.load_recipe(path).curate.region.cone.dec == -5.4
    assert isinstance(CliRunner().invoke(app, [*options, "--out", str(path)]).exception, InputError)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "nothing to plan"),
        ({"focal_length_mm": 200}, "`pixel_um`"),
        ({"fov_deg": (1, 1), "focal_length_mm": 200}, "given twice"),
        ({"fov_deg": (float("nan"), 1)}, "positive"),
        ({"fov_deg": (300, 200)}, "in degrees"),
        ({"focal_length_mm": 0, "sensor_mm": (36, 24)}, "focal length is 0"),
        ({"fov_deg": (1, 1), "cone_deg": (0, 95, 1)}, "dec"),
        ({"fov_deg": (1, 1), "catalog": "absent"}, "absent"),
    ],
)
def test_bad_requests_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        indexer.plan(**settings)


@pytest.mark.parametrize(
    ("fov", "command"),
    [
        ((0.5, 0.35), "indexer build gaia_telescope --fetch --all-sky"),
        ((1.5, 1), "indexer plan --fov 1.5 1 --out my.yaml && indexer build my.yaml --fetch --all-sky"),
        ((20, 15), "indexer plan --fov 20 15 --out my.yaml && indexer build my.yaml"),
    ],
)
def test_a_cameras_plan_ends_with_the_command_for_the_whole_sky_and_its_costs(offline, fov, command):
    planned = indexer.plan(fov_deg=fov, name="my")
    assert str(planned).splitlines()[-1].lstrip("# ") == command == planned.as_json()["next_step"]["command"]
    assert planned.next_step.download_bytes < 3e9
    assert planned.next_step.disk_bytes > planned.next_step.download_bytes > 0 or "--fetch" not in command
    assert "of disk" in str(planned)
