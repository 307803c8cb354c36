"""An index of format 1 without its idle stars, made from the simulated `catalog-1`. Change nothing in it."""

from pathlib import Path

import pytest

import indexer
import solver

HERE = Path(__file__).parent


def test_an_index_without_idle_stars_opens_and_solves():
    assert indexer.check(HERE / "index-1-lean") == []
    sky = solver.Solver([HERE / "index-1-lean"])
    result = sky.solve_image(solver.read_input(HERE / "field.csv", size=(1200, 1000)))
    assert (result.ra_deg, result.dec_deg) == pytest.approx((45.01, 35.25), abs=1e-4)
    assert (sky.tiers[0].stars, sky.tiers[0].patterns) == (91, 57)
