import numpy as np
import pytest

from catalogs.curation.lines import LINE_REACH_ARCMIN, false_line_sources
from catalogs.sky.sphere import ARCMIN, ARCSEC, from_tangent_plane, separation_rad, tangent_frame

FIELD_STARS = 4000  # on 40' by 40': the density of USNO-B


def field(chance, planted, planted_mag, centre=(150, 2)):
    """Random stars followed by planted ones, whose offsets are in arcseconds."""
    points = np.r_[chance.uniform(-1200, 1200, (FIELD_STARS, 2)), planted]
    mag = np.r_[20 - chance.exponential(1.5, FIELD_STARS), planted_mag]
    return from_tangent_plane(points * ARCSEC, tangent_frame(*centre)), mag


def line(chance, along, angle, scatter):
    return np.outer(along, [np.cos(angle), np.sin(angle)]) + chance.normal(0, scatter, (len(along), 2))


@pytest.mark.parametrize("centre", [(0, 0), (150, 2), (10, 90), (200, -89.9)])
@pytest.mark.parametrize(("count", "angle", "scatter"), [(200, 0, 0.3), (100, np.pi / 2, 0.5), (300, 2.2, 1.5)])
def test_a_planted_line_goes_and_the_field_stays(centre, count, angle, scatter):
    chance = np.random.default_rng(count)
    planted = line(chance, chance.uniform(-900, 900, count), angle, scatter)
    false = false_line_sources(*field(chance, planted, chance.uniform(14, 20, count), centre))
    assert false[FIELD_STARS:].mean() > 0.95
    assert false[:FIELD_STARS].mean() < 0.005


@pytest.mark.parametrize("star_mag", [8, 13.5])
def test_spikes_go_and_their_star_stays(star_mag):
    chance = np.random.default_rng(1)
    arms = [line(chance, np.linspace(10, 120, 10), 0.1 + turn * np.pi / 2, 0.4) for turn in range(4)]
    false = false_line_sources(*field(chance, np.r_[*arms, [[0, 0]]], np.r_[chance.uniform(14, 19, 40), star_mag]))
    assert false[FIELD_STARS:-1].mean() > 0.9 and not false[-1]


@pytest.mark.slow
@pytest.mark.parametrize(("count", "size_arcsec"), [(2000, 60), (300, 10), (200, 200), (3000, 0)])
def test_clusters_and_identical_points_survive(count, size_arcsec):
    chance = np.random.default_rng(2)
    cluster = chance.normal(0, size_arcsec, (count, 2))
    assert false_line_sources(*field(chance, cluster, chance.uniform(12, 20, count))).sum() <= 2


def test_a_verdict_depends_on_neither_order_nor_distant_rows():
    chance = np.random.default_rng(3)
    planted = np.r_[line(chance, chance.uniform(-1100, 1100, 200), 1, 0.7), chance.normal(100, 80, (1500, 2))]
    vectors, mag = field(chance, planted, chance.uniform(12, 20, len(planted)), centre=(0, 60))
    whole = false_line_sources(vectors, mag)
    distance_arcmin = separation_rad(vectors, vectors[-1]) / ARCMIN
    rows = chance.permutation(np.flatnonzero(distance_arcmin < 7 + LINE_REACH_ARCMIN))
    core = distance_arcmin[rows] < 7
    np.testing.assert_array_equal(false_line_sources(vectors[rows], mag[rows])[core], whole[rows][core])
    assert whole[rows][core].any()


def test_no_sources():
    assert false_line_sources(np.zeros((0, 3)), np.zeros(0)).shape == (0,)
