"""The parts of the method that a whole solve does not show."""

import ast
import math
from dataclasses import replace
from itertools import islice, product
from pathlib import Path

import numpy as np
import pytest

import solver
from solver.attempt import Attempt
from solver.exposure import Exposure
from solver.fit.references import nearest_within
from solver.fit.terms import LENS_TERMS, store_lens_terms, terms_at
from solver.inputs import HeaderHints
from solver.search.allowance import Allowance
from solver.search.frames import stored_frame
from solver.search.plan import Pass
from solver.search.search import Search
from solver.search.steps import LENS_BANDS, SWEEPS, Leads, Steps
from solver.search.tiers import TierSet
from tests.skies import camera, field

SIZE = (2000, 1500)


@pytest.fixture
def source_list(gaia_stars, tmp_path):
    """A field at RA 100 and Dec 10, as `read_input` returns it."""
    xy = field(gaia_stars, camera(100, 10, 14.4, *SIZE))
    np.savetxt(tmp_path / "field.csv", xy, delimiter=",", header="x,y", comments="")
    return solver.read_input(tmp_path / "field.csv", size=SIZE, origin=0)


def test_the_lens_terms_of_verification_are_those_of_the_fit():
    terms = np.empty(len(LENS_TERMS), complex)
    store_lens_terms(terms, 0.3 - 0.7j)
    assert terms == pytest.approx(terms_at(np.array([0.3 - 0.7j]), np.array(LENS_TERMS))[0])


def test_the_nearest_point_agrees_with_brute_force():
    rng = np.random.default_rng(0)
    points, spots = rng.random((2, 300, 2)) @ [1, 1j]
    radii = rng.uniform(0, 0.08, len(spots))
    distances = np.abs(spots[:, None] - points)
    expected = np.where(distances.min(axis=1) < radii, distances.argmin(axis=1), -1)
    assert nearest_within(points, np.argsort(points.real), spots, radii).tolist() == expected.tolist()


def tried(sweep):
    """The depths and the crowds of the patterns that a sweep tries, with its slack."""
    every = product(range(sweep.depth), range(sweep.crowd))
    return [(*at, sweep.slack) for at in every if at[0] >= sweep.done_depth or at[1] >= sweep.done_crowd]


@pytest.mark.parametrize("names", [["best"], ["best", "second", "third"]])
def test_every_ranking_gets_every_sweep_once_and_in_order(source_list, names):
    steps = list(Steps(Attempt(*SIZE, 1.0), Leads()).blind([(name, source_list.xy) for name in names], lambda: None))
    as_it_is = [step for step in steps if list(step.views) == [None]]
    assert len(as_it_is) < len(steps)
    for name, band in product(names, LENS_BANDS):
        own = [step for step in as_it_is if step.ranking[0] == name and band in LENS_BANDS[step.bands]]
        sweeps = [sweep for step in own for sweep in step.sweeps]
        assert [at for sweep in sweeps for at in tried(sweep)] == [at for sweep in SWEEPS for at in tried(sweep)]


def test_scouts_only_add_to_the_sweeps(source_list):
    def sweeps(scale_span):
        steps = Steps(Attempt(*SIZE, 1.0), Leads(), scale_span=scale_span)
        rankings = [(name, source_list.xy) for name in "abcde"]
        return [(step.ranking[0], sweep) for step in steps.blind(rankings, lambda: None) for sweep in step.sweeps]

    scouted = sweeps(1000)
    assert [(name, sweep) for name, sweep in scouted if sweep.slack >= 1] == sweeps(1)
    assert {name for name, sweep in scouted if sweep.slack < 1} == set("abcde")


def test_a_search_can_go_on_after_a_match(gaia_index, source_list):
    options = solver.SolveOptions()
    frame = stored_frame(Exposure.of([source_list], options).detectors[0], options, None, is_alone=True)
    search = Search(frame, TierSet([gaia_index.tiers], solver.Decision().log_threshold), Allowance(math.inf))
    matches = list(islice(search.matches([Pass("blind", 1)]), 3))
    assert [match.ra_deg for match in matches] == pytest.approx([100] * 3, abs=1e-3)
    assert len({match.pattern_xy.tobytes() for match in matches}) == 3


@pytest.mark.parametrize(("ra", "dropped"), [(100, False), (200, True)])
def test_a_wrong_pointing_in_the_header_is_dropped_with_a_notice(gaia_solver, source_list, ra, dropped):
    hints = HeaderHints(scale_arcsec_px=(14, 15), near_deg=(ra, 10, 2))
    result = gaia_solver.solve_image(replace(source_list, hints=hints), timeout_s=60)
    assert result.ra_deg == pytest.approx(100, abs=1e-3)
    assert [notice.code for notice in result.notices].count("wrong_header") == dropped


@pytest.mark.parametrize(("ra", "status"), [(100.005, "solved"), (101, "wcs_rejected")])
def test_a_header_is_vetted(gaia_solver, source_list, ra, status):
    header = dict(camera(ra, 10, 14.4, *SIZE).to_header())
    result = gaia_solver.verify(replace(source_list, header=header))
    assert result.status == status
    if result:
        assert result.header_offset_px == pytest.approx(0.005 * 3600 * np.cos(np.radians(10)) / 14.4, rel=0.02)


@pytest.mark.parametrize(("package", "above"), [("fit", ("search", "verify")), ("verify", ("search",))])
def test_the_search_stands_on_verification_and_that_on_the_fit(package, above):
    banned = tuple(f"solver.{name}." for name in above)
    for path in (Path(solver.__file__).parent / package).glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        assert not any(node.module.startswith(banned) for node in nodes if isinstance(node, ast.ImportFrom))
