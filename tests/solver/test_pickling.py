"""Solvers, indices and results cross into other processes. The stars are simulated."""

import copy
import gc
import pickle
import shutil
import subprocess
import sys
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

import indexer
import solver
from solver.astrometry_net import cache
from solver.index.manifest import DamagedIndex
from tests.astrometry_net import simulated_index
from tests.skies import camera, field, random_stars, worst_miss_px

SIZE = (2000, 1500)
STARS = random_stars(4000, radius_deg=0.6)
TRUTH = camera(150, 2, 0.5, *SIZE)
XY = field(STARS, TRUTH)
TIER = {"diameter_arcmin": [4, 6]}
WORKER = """
import pickle, sys
sky, index, solution, xy = pickle.load(sys.stdin.buffer)
found = [index.tiers[0].members(), solution.matched_tier.members()]
pickle.dump((sky.solve(xy, 2000, 1500), sky.decision, sky.matched_stars(solution), found), sys.stdout.buffer)
"""


@pytest.fixture
def index(tmp_path):
    return simulated_index(tmp_path / "here", STARS, TIER)


def test_an_uncertainty_is_the_same_whenever_and_however_it_is_first_read(index):
    sky = solver.Solver(index)
    xy = XY[np.isin(XY[:, 0], sky.solve(XY, *SIZE).matched.xy[:, 0])]  # for stars alone, the check does not ask
    at_once = sky.solve(xy, *SIZE).uncertainty
    later, pickled, replaced = (sky.solve(xy, *SIZE) for _ in range(3))
    assert "uncertainty" not in vars(later)
    assert sky.solve(XY[::2], *SIZE).uncertainty != at_once
    assert sky.solve(XY, *SIZE, refine=False).uncertainty is None
    assert later.uncertainty == pickle.loads(pickle.dumps(pickled)).uncertainty == at_once
    assert replace(replaced, ranking="other").uncertainty == at_once
    with pytest.raises(FrozenInstanceError):
        later.uncertainty = None


@pytest.mark.slow
def test_another_process_in_another_folder_reopens_the_index(index, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path / "here")
        sky, relative = solver.Solver("index", solver.Decision(prior=1e-7)), solver.Index("index")
    solution = sky.solve(XY, *SIZE)
    job = pickle.dumps((sky, relative, solution, XY))
    done = subprocess.run([sys.executable, "-c", WORKER], input=job, capture_output=True, check=True)
    result, decision, table, found = pickle.loads(done.stdout)
    assert (result.cards(), decision) == (solution.cards(), sky.decision)
    assert table == sky.matched_stars(result) == sky.matched_stars(solution)
    assert all(np.array_equal(members, index.tiers[0].members()) for members in found)


def test_a_solution_is_small_and_needs_no_index(index):
    solution = solver.Solver(index).solve(XY, *SIZE)
    assert solution.wcs
    data = pickle.dumps(solution)
    assert len(data) < XY.nbytes + sum(array.nbytes for array in solution.matched) + 4000
    shutil.rmtree(index.path)
    back = pickle.loads(pickle.dumps(pickle.loads(data)))
    assert (back.as_json(), back.cards()) == (solution.as_json(), solution.cards())
    assert worst_miss_px(back.wcs, TRUTH) < 0.1
    with pytest.raises(solver.InputError, match="does not exist"):
        back.matched_tier.vectors()


def test_a_tier_refuses_an_index_that_has_changed(index, tmp_path):
    data = pickle.dumps(index.tiers[0])
    simulated_index(tmp_path / "here", STARS | {"mag": STARS["mag"][::-1]}, TIER)
    with pytest.raises(solver.InputError, match="has changed"):
        pickle.loads(data).members()


def test_copies_outlive_their_originals(index):
    sky = solver.Solver(index.path)
    twin, tier = copy.deepcopy((sky, sky.tiers[0]))
    del sky
    gc.collect()
    assert worst_miss_px(twin.solve(XY, *SIZE).wcs, TRUTH) < 0.1
    assert np.array_equal(tier.members(), index.tiers[0].members())


def test_a_solver_of_astrometry_net_files_does_not_depend_on_the_cache(index, tmp_path, monkeypatch):
    (tmp_path / "cache").mkdir()
    monkeypatch.setattr(cache, "cache_folder", lambda name: tmp_path / "cache")
    sky = solver.Solver(indexer.export(index, tmp_path / "files").files[0].path)
    shutil.rmtree(sky.indices[0].path)
    assert pickle.loads(pickle.dumps(sky)).solve(XY, *SIZE)


def test_failures_and_errors_come_back(index):
    failure = solver.Solver(index).solve(XY[:3], *SIZE)
    assert pickle.loads(pickle.dumps(failure)).as_json() == failure.as_json()
    error = DamagedIndex(index.path, "it is missing")
    back = pickle.loads(pickle.dumps(error))
    assert (type(back), str(back)) == (DamagedIndex, str(error))
