"""Gaps, counts and the footprint, against healpy and brute force."""

import healpy
import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from catalogs.describing.sky import ExtentTally
from catalogs.sky.cell_counts import CellCounts
from catalogs.sky.footprint import Footprint, SampledFootprint
from catalogs.sky.keys import keys_of_positions
from catalogs.sky.rings import cell_centres, gaps_between
from catalogs.sky.sphere import separation_rad, unit_vectors
from tests.skies import random_stars


@pytest.mark.parametrize("nside", [1, 2, 5, 12])
@pytest.mark.parametrize("covered", [0.0, 0.02, 0.3, 0.6, 0.9, 1.0])
def test_gaps_hold_every_uncovered_cell_and_join_those_that_share_an_edge(nside, covered):
    is_covered = np.random.default_rng(nside).random(12 * nside**2) < covered
    gaps, free = gaps_between(nside, np.flatnonzero(is_covered)), np.flatnonzero(~is_covered)
    assert np.array_equal(gaps.cells(np.arange(len(gaps.starts))), free)
    assert gaps.sizes().sum() == len(free)
    neighbours = healpy.get_all_neighbours(nside, free)
    for side in neighbours[::2]:
        both = ~is_covered[side]
        assert np.array_equal(gaps.labels_at(free[both]), gaps.labels_at(side[both]))
    ones, others = np.broadcast_to(free, neighbours.shape), neighbours
    both = (others >= 0) & ~is_covered[others]
    links = coo_array((np.ones(both.sum()), (ones[both], others[both])), shape=(len(is_covered),) * 2)
    touching = connected_components(links, directed=False)[1][free]
    assert len(set(zip(gaps.labels_at(free), touching, strict=True))) == len(gaps.sizes())


@pytest.mark.parametrize("nside", [1, 3, 64, 2**19])
def test_centres_are_healpys(nside):
    last = 12 * nside**2 - 1
    cap = 2 * nside * (nside - 1)
    cells = np.r_[0, 3, 4, cap, max(cap - 1, 0), last - cap, last, np.random.default_rng(0).integers(last, size=999)]
    assert np.allclose(cell_centres(nside, cells), np.column_stack(healpy.pix2vec(nside, cells)), rtol=0, atol=1e-9)


def test_counts_add_up_and_coarsen_no_more_than_they_must():
    stars = random_stars(5000, 0, 88, 5)
    counts = CellCounts.empty(256)
    for cells in np.array_split(healpy.ang2pix(256, stars["ra"], stars["dec"], lonlat=True), 3):
        counts = counts.plus(cells)
    expected = np.unique(healpy.ang2pix(32, stars["ra"], stars["dec"], lonlat=True), return_counts=True)
    coarse = counts.within(len(expected[0]))
    assert coarse.nside == 32
    assert np.array_equal([coarse.cells, coarse.counts], expected)


def test_a_hole_in_a_tiny_patch_costs_only_its_outline():
    centre = unit_vectors(0, 40)
    patch, hole = (healpy.query_disc(2**19, centre, np.radians(radius)) for radius in (0.01, 0.005))
    footprint = Footprint(2**19, np.setdiff1d(patch, hole))
    assert np.array_equal(footprint.cells, patch)
    assert len(footprint.gaps.starts) < 2000


@pytest.mark.parametrize(("gap_deg", "is_hole"), [(30, True), (45, False)])
def test_frames_and_describe_agree_on_what_is_a_hole(gap_deg, is_hole):
    stars = random_stars(80_000)
    kept = separation_rad(unit_vectors(stars["ra"], stars["dec"]), unit_vectors(0, 20)) > np.radians(gap_deg)
    tally = ExtentTally()
    tally.add(stars["ra"][kept], stars["dec"][kept])
    sampled = SampledFootprint(keys_of_positions(stars["ra"][kept], stars["dec"][kept]))
    expected = 41_253 * (1 if is_hole else kept.mean())
    assert [tally.result().area_deg2, sampled.inside_deg2] == pytest.approx([expected] * 2, rel=0.025)
