"""The Bayes factor of a false hypothesis reaches T with a chance of at most 1/T.

Each hypothesis puts a pattern of a simulated index among sources that have nothing to do with its stars. The index has
lines, clusters and doubles too, and the sources' own run through the pattern: that is when they look like evidence.
"""

import math

import numpy as np
import pytest

import indexer
from catalogs.sky.sphere import ra_dec_deg, tangent_frame, to_tangent_plane
from solver.attempt import Attempt
from solver.camera.pixels import as_complex
from solver.hints import Hints
from solver.records import thread_record
from solver.search.alignment import align
from solver.search.tiers import TierSet
from solver.verify.acceptance import _UNKNOWN_POINTING
from solver.verify.bayes_factor import Evidence, log_bayes_factor
from tests.skies import random_stars, write_stars

pytestmark = pytest.mark.slow

SIDE_PX = 2000
HYPOTHESES = 5000
THRESHOLDS = np.array([3, 10, 100, 1000, 10_000])


def scatter(rng, sigma, count):
    return rng.normal(0, sigma, (count, 2)) @ [1, 1j]


def uniform(rng, pattern):
    return rng.uniform(0, SIDE_PX, (int(10 ** rng.uniform(1, 2.7)), 2)) @ [1, 1j]


def lines(rng, pattern):
    a, b, *_ = pattern
    count = rng.integers(10, 150)
    line = a + (b - a) * rng.uniform(-2, 3, count) + scatter(rng, rng.uniform(0.1, 2), count)
    return np.r_[line, uniform(rng, pattern)[:40]]


def clusters(rng, pattern):
    sigma_px = abs(pattern[0] - pattern[1]) * rng.uniform(0.1, 1)
    cluster = rng.choice([*pattern, pattern.mean()]) + scatter(rng, sigma_px, rng.integers(20, 300))
    return np.r_[cluster, uniform(rng, pattern)[:40]]


def doubles(rng, pattern):
    singles = uniform(rng, pattern)[:100]
    return np.r_[singles, np.r_[pattern, singles] + scatter(rng, rng.uniform(1, 6), len(pattern) + len(singles))]


@pytest.fixture(scope="module")
def tiers(tmp_path_factory):
    rng, stars = np.random.default_rng(0), random_stars(12_000, 30, 0, 1)
    places = stars["ra"] + 1j * stars["dec"]
    for number, rows in enumerate(np.split(np.argsort(stars["mag"])[:6000][rng.permutation(6000)], 40)):
        line = rng.uniform(-0.3, 0.3, len(rows)) * np.exp(1j * number)
        places[rows] = places[rows[0]] + (line if number % 2 else scatter(rng, 0.04, len(rows)))
    places[6000:] = np.where(rng.random(6000) < 0.3, places[:6000] + scatter(rng, 0.0015, 6000), places[6000:])
    folder = tmp_path_factory.mktemp("calibration")
    catalog = {"path": str(write_stars(folder / "stars.parquet", stars | {"ra": places.real, "dec": places.imag}))}
    recipe = {"name": "x", "catalog": catalog, "ladder": {"diameter_arcmin": [2, 8]}}
    return TierSet([indexer.build(recipe, folder / "index", report=False).tiers], math.inf)


def false_log_odds(tiers, make_sources, rng):
    number = rng.integers(len(tiers.tiers))
    tier = tiers.tiers[number]
    (members,) = tier.members([rng.integers(tier.patterns)])
    vectors = tier.vectors(members)
    plane = as_complex(to_tangent_plane(vectors, tangent_frame(*ra_dec_deg(vectors[0]))))
    gain = rng.uniform(80, 500) / abs(plane[1]) * np.exp(2j * np.pi * rng.random())
    pattern = SIDE_PX * (rng.uniform(0.3, 0.7, 2) @ [1, 1j]) + gain * plane
    pattern += scatter(rng, rng.choice([0.3, 1.5]), len(pattern))  # the larger error puts the pattern in doubt

    points = rng.permutation(make_sources(rng, pattern))
    points = points[(np.minimum(points.real, points.imag) > 0) & (np.maximum(points.real, points.imag) < SIDE_PX)]
    points = np.r_[pattern, points]
    points[:30] = rng.permutation(points[:30])
    attempt = Attempt(SIDE_PX, SIDE_PX, math.inf)
    attempt.load(np.column_stack([points.real, points.imag]))
    state = attempt.state[0]
    hypothesis = state["hypothesis"]
    hypothesis["tier"] = number
    hypothesis["stars"][: len(members)] = members
    hypothesis["sources"][: len(members)] = (points == pattern[:, None]).argmax(axis=1)
    assert align(hypothesis, state["frame"], tiers.records[number], Hints(), False)
    assert hypothesis["misfit_px"] < 6
    return log_bayes_factor(state, thread_record(Evidence)[0], tiers.records, _UNKNOWN_POINTING, math.inf)


@pytest.mark.parametrize("make_sources", [uniform, lines, clusters, doubles])
def test_the_tail_of_the_odds_stays_within_its_bound(tiers, make_sources):
    rng = np.random.default_rng(1)
    log_odds = np.array([false_log_odds(tiers, make_sources, rng) for _ in range(HYPOTHESES)])
    reached = (log_odds[:, None] >= np.log(THRESHOLDS)).sum(axis=0)
    allowed = HYPOTHESES / THRESHOLDS
    assert (reached <= allowed + 3 * np.sqrt(allowed)).all(), reached
    assert reached[0] > 0.01 * allowed[0]  # or else no star was tested
