import itertools

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st

import indexer
from catalogs.sky.sphere import from_tangent_plane, tangent_frame
from solver import codes
from solver.attempt import Tally
from solver.index.layout import pack_members
from solver.records import thread_record
from solver.search.lookup import Lookup, find_near
from tests.skies import random_stars, write_stars

inner_star = st.tuples(st.floats(0.02, 0.49), st.floats(0, 2 * np.pi)).map(lambda p: p[0] * np.exp(1j * p[1]))
inner_stars = st.lists(inner_star, min_size=1, max_size=3)


def on_sky(points, ra=10.0, dec=20.0, size_rad=0.01, angle=0.0):
    plane = np.array([-0.5, 0.5, *points]) * size_rad * np.exp(1j * angle)
    return from_tangent_plane(np.column_stack([plane.real, plane.imag]), tangent_frame(ra, dec))


def raw_code(vectors):
    frame = codes.pair_frame(tuple(vectors[0]), tuple(vectors[1]))
    return np.array([codes.code_point(frame, tuple(star)) for star in vectors[2:]]).ravel()


def canonical(vectors):
    code, stars = raw_code(vectors), np.arange(len(vectors))
    mirrored = codes.make_canonical(code, stars, len(vectors))
    return code, stars, mirrored


def patterns_near(tier, code, tolerance):
    """The numbers of a tier's patterns of any diameter whose codes are near a given one."""
    lookup = thread_record(Lookup)[0]
    lookup["code"][: len(code)] = code
    lookup["tolerance"] = tolerance
    lookup["last_step"] = codes.DIAMETER_STEPS - 1
    return lookup["hits"][: find_near(lookup, tier.record[0], thread_record(Tally)[0])]


@given(inner_stars, st.floats(0, 360), st.floats(-90, 90), st.floats(-5.5, -0.3), st.floats(0, 7))
@example([0.1 + 0.2j], 0, 90, -3, 1)
@example([0.1 + 0.2j], 0, -90, -3, 1)
@example([0.1 + 0.2j, -0.3j], 0, 0, -5.5, 0)
def test_a_code_ignores_position_size_and_angle(points, ra, dec, log_size, angle):
    code = raw_code(on_sky(points, ra, dec, 10**log_size, angle))
    assert code[::2] + 1j * code[1::2] == pytest.approx(points, abs=1e-8)


@given(inner_stars)
def test_every_labelling_and_the_mirror_image_have_one_canonical_code(points):
    u, v = np.real(points), np.imag(points)
    assume(abs(u.sum()) > 1e-6 and np.abs(v).min() > 1e-6 and (np.diff(np.sort(u)) > 1e-6).all())
    vectors = on_sky(points)
    code, order, mirrored = canonical(vectors)
    assert code[::2].sum() <= 0 <= code[1]
    assert (np.diff(code[::2]) >= 0).all()
    for ends, others in itertools.product([(0, 1), (1, 0)], itertools.permutations(range(2, len(vectors)))):
        labels = np.array([*ends, *others])
        again, its_order, its_mirrored = canonical(vectors[labels])
        assert again == pytest.approx(code, abs=1e-9)
        assert (labels[its_order].tolist(), its_mirrored) == (order.tolist(), mirrored)
    reflected, _, flag = canonical(on_sky(np.conj(points)))
    assert reflected == pytest.approx(code, abs=1e-9)
    assert flag != mirrored


def test_members_that_are_too_far_apart_do_not_pack():
    assert pack_members(np.array([5000, 7047, 2952, 5001]), 4, 27)[1]
    assert not pack_members(np.array([5000, 7048, 5002, 5001]), 4, 27)[1]
    assert not pack_members(np.array([5000, 5002, 2951, 5001]), 4, 27)[1]


@pytest.mark.parametrize("size", [3, 4, 5])
def test_the_lookup_agrees_with_brute_force(tmp_path, size):
    catalog = write_stars(tmp_path / "stars.parquet", random_stars(6000, radius_deg=2))
    recipe = {
        "name": "x",
        "catalog": {"path": str(catalog)},
        "tiers": [{"diameter_arcmin": [12, 17], "stars_per_pattern": size}],
    }
    tier = indexer.build(recipe, tmp_path / "index", report=False).tiers[0]
    stored = np.array([canonical(vectors)[0] for vectors in tier.vectors(tier.members())])
    axes, rng = codes.code_axes(size), np.random.default_rng(size)
    blur = np.sqrt(axes) / tier.entry["grid"] / 2 ** (codes.OFFSET_BITS // axes)

    total = 0
    for row in rng.choice(len(stored), 300):
        tolerance = rng.uniform(0.002, 0.12)
        target = stored[row] + rng.normal(0, tolerance / 3, axes)
        hits = patterns_near(tier, target, tolerance)
        distance = np.linalg.norm(stored - target, axis=1)
        assert (
            set(np.flatnonzero(distance <= tolerance)) <= set(hits) <= set(np.flatnonzero(distance <= tolerance + blur))
        )
        total += len(hits)
    assert total > 300
