"""What a solve needs before it starts, and what it leaves behind."""

import gc
import weakref

import pytest

import solver
from indexer.demo import render_demo
from solver.detect.measure import _measure_into
from solver.fit.plane_warp import _grow
from solver.fit.polynomial_fit import best_fit
from solver.warming import load_detection_kernels, load_refinement_kernels


@pytest.fixture(scope="module")
def demo(gaia_index, tmp_path_factory):
    render_demo(gaia_index, path := tmp_path_factory.mktemp("demo") / "demo.png")
    return path


def test_the_warm_up_calls_the_kernels_of_a_real_solve(gaia_solver, demo):
    load_detection_kernels()
    load_refinement_kernels()
    assert gaia_solver.solve_image(demo)
    assert [len(each.signatures) for each in (_measure_into, best_fit, _grow)] == [1, 1, 1]


def test_a_solved_picture_is_freed_without_a_collection(gaia_solver, demo):
    assert gaia_solver.solve_image(demo)  # compiling makes cycles of its own
    picture = solver.read_input(demo)
    alive = weakref.ref(picture)
    gc.disable()
    try:
        solution = gaia_solver.solve_image(picture)
        del picture
        assert solution
        assert alive() is None
    finally:
        gc.enable()
