"""Adding an index loses no solution, and a refused match does not end the search. All stars are simulated."""

from dataclasses import replace

import numpy as np
import pytest

import indexer
import solver
from solver.astrometry_net import cache
from solver.attempt import Attempt
from solver.camera.mapping import Astrometry
from solver.fit import refinement
from solver.fit.references import deepest_tiers
from solver.index.nesting import holds_stars_of
from tests.astrometry_net import RawFile, simulated_index
from tests.skies import camera, field, random_stars, worst_miss_px

SIZE = (1600, 1200)
STARS = random_stars(12_000, 45, 10, 2)
TRUTHS = [camera(45 + 0.01 * at, 10 - 0.01 * at, 2.4, *SIZE, 47 * at, (-1) ** at) for at in range(8)]
DEEP = {"diameter_arcmin": [11, 16]}


def part(stars, rows):
    return {name: column[rows] for name, column in stars.items()}


ADDED = {
    "elsewhere": random_stars(12_000, 200, -40, 2, seed=1),
    "a corner of the frame": part(STARS, (STARS["ra"] > 45.2) & (STARS["dec"] > 10.1)),
    "half of the frame": part(STARS, STARS["ra"] > 45),
    "other stars": random_stars(12_000, 45, 10, 2, seed=2),
    "another epoch": STARS | {"dec": STARS["dec"] + np.random.default_rng(0).normal(0, 0.01, 12_000)},
}


@pytest.fixture(scope="module", autouse=True)
def conversions(tmp_path_factory):
    folder = tmp_path_factory.mktemp("converted")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "cache_folder", lambda name: folder)
        yield


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    return simulated_index(tmp_path_factory.mktemp("wide"), STARS, {"diameter_arcmin": [22, 30]}, name="wide")


def with_header(xy, truth, folder):
    np.savetxt(folder / "field.csv", xy, delimiter=",", header="x,y", comments="")
    return replace(solver.read_input(folder / "field.csv", size=SIZE, origin=0), header=dict(truth.to_header()))


@pytest.mark.slow
@pytest.mark.parametrize("converted", [False, True])
@pytest.mark.parametrize("added", ADDED)
def test_a_deeper_index_loses_no_solution(wide, tmp_path, added, converted):
    indices = [wide, simulated_index(tmp_path / "deep", ADDED[added], DEEP, name="deep")]
    if converted:
        for index in indices:
            indexer.export(index, tmp_path / "series")
        indices = [tmp_path / "series"]
    alone, both = solver.Solver(wide), solver.Solver(indices)
    for seed, truth in enumerate(TRUTHS):
        xy = field(STARS, truth, 100, 0.2, seed)
        least_matches = 0.9 * alone.solve(xy, *SIZE).matches
        for result in (both.solve(xy, *SIZE), both.verify(with_header(xy, truth, tmp_path))):
            assert result, result
            assert result.matches >= least_matches
            assert worst_miss_px(result.wcs, truth) < 1


def test_a_deeper_file_of_the_same_series_is_still_used(wide, tmp_path):
    for index in (wide, simulated_index(tmp_path / "deep", STARS, DEEP, name="deep")):
        indexer.export(index, tmp_path / "series")
    xy = field(STARS, TRUTHS[0], 300, 0.2)
    alone, both = solver.Solver(wide), solver.Solver(tmp_path / "series")
    assert both.solve(xy, *SIZE).matches > 2 * alone.solve(xy, *SIZE).matches


@pytest.mark.slow
def test_a_file_that_a_deeper_one_holds_is_passed_over_except_where_that_one_has_a_hole(wide, tmp_path):
    around_hole = part(STARS, np.hypot(STARS["ra"] - 45, STARS["dec"] - 10) > 0.4)
    middle = simulated_index(tmp_path / "middle", STARS, {"diameter_arcmin": [16, 22]}, name="middle")
    deep = simulated_index(tmp_path / "deep", around_hole, DEEP, name="deep")
    files = [indexer.export(index, tmp_path / f"{index.name}-files").files[0].path for index in (wide, middle, deep)]
    tiers = [index.tiers[0] for index in solver.Solver(files).indices]
    assert holds_stars_of(tiers[2], tiers[0])

    def chosen(dec_deg):
        frame = Astrometry(*SIZE, 45.0, dec_deg, (3e-4, 0.0, 0.0, 3e-4))
        return [tiers.index(each.tier) for each in deepest_tiers(tiers, tiers[0], frame, 600)]

    assert chosen(11.2) == [2]
    assert chosen(10.0) == [1]


def test_each_converted_tier_keeps_its_own_error_epoch_and_kind(wide, tmp_path):
    indexer.export(wide, tmp_path / "series")
    raw = RawFile(indexer.export(simulated_index(tmp_path / "deep", STARS, DEEP), tmp_path / "other").files[0].path)
    raw.headers["primary"].update(SIMULATE=True, POSERROR=600.0, POSEPOCH=1950.0)
    raw.write(tmp_path / "series" / "index-coarse.fits")
    sky = solver.Solver(tmp_path / "series")
    kinds = [(tier.position_error_arcsec, tier.epoch, tier.simulated) for tier in sky.indices[0].tiers]
    assert kinds == [(600, 1950, True), (wide.manifest["position_error_arcsec"], None, False)]
    result = sky.solve(field(STARS, TRUTHS[0], 100, 0.2), *SIZE)
    assert worst_miss_px(result.wcs, TRUTHS[0]) < 1
    assert not result.simulated


@pytest.mark.slow
def test_the_search_goes_on_after_a_refusal(gaia_solver, gaia_stars):
    size = (2000, 1500)
    truth = camera(300, 30, 14.4, *size)
    inset = field(gaia_stars, camera(90, 20, 60, 300, 300), 40, 0.3)  # a picture of another place, in one corner
    xy = np.vstack([inset, field(gaia_stars, truth, 100, 0.3)])
    assert gaia_solver.solve(xy, *size, refine=False).ra_deg < 180
    assert worst_miss_px(gaia_solver.solve(xy, *size, timeout_s=60).wcs, truth) < 1

    refused = gaia_solver.solve(inset, *size, timeout_s=1)
    assert refused.status == "uncertain_fit"
    assert refused.effort.hypotheses > gaia_solver.solve(inset, *size, refine=False).effort.hypotheses


@pytest.mark.parametrize(("later_sources", "status"), [(30, "uncertain_fit"), (120, "solved")])
def test_a_later_fit_in_the_same_place_needs_more_matches(gaia_solver, gaia_stars, monkeypatch, later_sources, status):
    objections = iter([("it is bent", "crop it"), None])
    monkeypatch.setattr(refinement, "bent_too_far", lambda _: next(objections))
    xy = field(gaia_stars, camera(100, 10, 30, *SIZE), 120)
    firsts = [gaia_solver.solve(xy[:count], *SIZE, refine=False) for count in (60, later_sources)]
    result = refinement.first_sound_fit(firsts, gaia_solver.tiers, Attempt(*SIZE, 1.0), refinement.FitOptions())
    assert (result.solution if result else result).status == status
