"""The plan of a solve, and how its passes share one timeout. The sources are simulated."""

from itertools import count

import numpy as np
import pytest

import solver
from solver.exposure import Exposure
from solver.inputs import SourceList
from solver.search.allowance import Allowance, WorkAllowance
from solver.search.plan import plan
from solver.search.run import run
from solver.search.tiers import TierSet
from tests.exposures import acs
from tests.skies import camera, field

SIZE = (2000, 1500)
OPTIONS = solver.SolveOptions()


def noise(seed, sources=500):
    return np.random.default_rng(seed).uniform(0, SIZE, (sources, 2))


def with_headers(lists):
    return [SourceList(xy, it.width, it.height, header=dict(it.header)) for xy, it in zip(lists, acs(), strict=True)]


@pytest.fixture(scope="module")
def solved(gaia_index):
    tiers = TierSet([gaia_index.tiers], solver.Decision().log_threshold)
    return lambda frames, allowance: run(Exposure.of(frames, OPTIONS), OPTIONS, tiers, allowance)


def test_the_plan_of_two_calibrated_detectors():
    options = solver.SolveOptions(pointing_error_arcsec=3)
    targets = plan(Exposure.of(with_headers([noise(0), noise(1)]), options), options)
    assert [(it.kind, it.detectors) for it in targets] == [
        ("plane", (0, 1)),
        *((kind, (number,)) for kind in ("placed", "stored", "beside", "again") for number in (0, 1)),
    ]
    assert [method for method, _ in targets[0].passes] == ["pointing", "hints", "blind"]


def test_six_detectors_share_one_timeout(solved):
    allowance = WorkAllowance(1.5)
    results = solved([SourceList(noise(seed), *SIZE) for seed in range(6)], allowance)
    assert allowance.now() == pytest.approx(1.5, rel=0.01)
    assert [result.status for result in results] == ["timed_out"] * 6
    lookups = [result.effort.patterns for result in results]
    assert min(lookups) > max(lookups) / 2


def test_the_clock_bounds_them_too(solved, monkeypatch):
    """A simulated clock, which moves on by a second whenever it is read."""
    seconds = count()
    monkeypatch.setattr(Allowance, "now", lambda _: next(seconds))
    allowance = Allowance(120)
    results = solved([SourceList(noise(seed), *SIZE) for seed in range(6)], allowance)
    assert 120 < allowance.now() < 180  # each pass that is left over still reads it, to find that it has no time
    assert all(result.status == "timed_out" and result.effort.patterns for result in results)


def test_time_that_other_detectors_leave_goes_to_one_that_ran_out(solved):
    allowance = WorkAllowance(1.0)
    solved([SourceList(noise(0), *SIZE), *(SourceList(noise(seed, 3), *SIZE) for seed in range(5))], allowance)
    assert allowance.now() == pytest.approx(1.0, rel=0.01)


def test_a_detector_that_fails_first_leaves_time_for_the_others(solved, gaia_stars):
    stars = SourceList(field(gaia_stars, camera(100, 10, 30, *SIZE), 100), *SIZE)
    results = solved([SourceList(noise(0), *SIZE), stars], WorkAllowance(0.5))
    assert [result.status for result in results] == ["timed_out", "solved"]
