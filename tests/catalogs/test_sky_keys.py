import healpy
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from catalogs.sky.healpix import CELL_RADIUS_SIDES, cell_side_rad, cells_of_vectors
from catalogs.sky.keys import cone_cover, keys_of_vectors, vectors_of_keys
from catalogs.sky.quadtree import build_tree, cone_ranges, cone_scratch
from catalogs.sky.sphere import ARCSEC, normalised, separation_rad, unit_vectors

CUBE_CORNER = (45.0, 35.26439)
SKY = normalised(np.random.default_rng(0).normal(size=(30_000, 3)))
POLES_AND_RA_0 = unit_vectors([0, 10, 1e-9, 360 - 1e-9, 1e-7], [89.9999999, -89.9999999, 0.3, 20, -60])


def test_a_key_keeps_a_position_to_a_third_of_a_milliarcsecond():
    vectors = np.vstack([SKY, POLES_AND_RA_0, np.eye(3), -np.eye(3)])
    assert separation_rad(vectors_of_keys(keys_of_vectors(vectors)), vectors).max() < 0.0003 * ARCSEC


@given(st.floats(0, 360), st.floats(-90, 90), st.floats(-6, 0.49))
@example(0, 90, -2)
@example(0, -90, -1)
@example(0, 0, -3)
@example(*CUBE_CORNER, -4)
@example(*CUBE_CORNER, 0.15)
def test_the_tree_and_the_cover_hold_every_star_of_a_cone(ra, dec, log_radius):
    centre, radius = unit_vectors(ra, dec), 10.0**log_radius
    keys = np.sort(keys_of_vectors(np.vstack([SKY, centre + 2 * radius * SKY[:5000] * SKY[5000:10000, :1]])))
    wanted = separation_rad(vectors_of_keys(keys), centre) < radius

    scratch, found = cone_scratch(), np.zeros(len(keys), int)
    for low, high in scratch[: cone_ranges(build_tree(keys), len(keys), tuple(centre), radius, scratch), :2]:
        found[low:high] += 1
    assert (found[wanted] == 1).all()

    found[:] = 0
    for low, high in np.searchsorted(keys, scratch[: cone_cover(tuple(centre), radius, scratch), :2]):
        found[low:high] += 1
    assert (found[wanted] == 1).all()


@pytest.mark.parametrize("nside", [1, 3, 64, 623, 880, 56320, 500_001])
def test_cells_agree_with_healpy(nside):
    vectors = np.vstack([SKY, POLES_AND_RA_0])
    assert (cells_of_vectors(nside, vectors) == healpy.vec2pix(nside, *vectors.T)).all()
    assert healpy.max_pixrad(nside) < CELL_RADIUS_SIDES * cell_side_rad(nside)
