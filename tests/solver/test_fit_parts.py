"""The kernels of refinement, against NumPy."""

import numpy as np
import pytest

from solver.fit.least_squares import COMPLEX_PARTS, normal_equations, posterior, predicted
from solver.fit.references import _first_sightings
from solver.fit.robust import ranked_value
from solver.fit.terms import ALL_TERMS, term_lanes


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(("count", "size"), [(1, 2), (7, 3), (8, 8), (9, 9), (61, len(ALL_TERMS))])
def test_a_fit_and_its_likeliest_prior_agree_with_numpy(count, size):
    rng = np.random.default_rng(count)
    exponents = np.array(ALL_TERMS[:size])
    z = gaussian(rng, count) / 2
    design = z[:, None] ** exponents[:, 0] * z.conj()[:, None] ** exponents[:, 1]
    weights = rng.uniform(1e3, 1e4, count)
    values = design @ gaussian(rng, size) + gaussian(rng, count) / np.sqrt(weights)
    priors = np.outer([1e-3, 0.03, 1, 30, 1e3], rng.uniform(0.5, 2, size))

    def surprise(prior):
        covariance = (design * prior**2) @ design.conj().T + np.diag(1 / weights)
        return np.linalg.slogdet(covariance)[1] + (values.conj() @ np.linalg.solve(covariance, values)).real / 2

    terms = term_lanes(z, exponents)
    fit, best = posterior(normal_equations(terms, values, weights), priors, COMPLEX_PARTS)
    assert best == np.argmin([surprise(prior) for prior in priors])
    weighted = design.conj().T * weights
    covariance = np.linalg.inv(weighted @ design + np.diag(priors[best] ** -2.0))
    assert fit.mean == pytest.approx(covariance @ weighted @ values, abs=1e-8)
    fitted, variance = predicted(terms, count, fit)
    assert fitted == pytest.approx(design @ fit.mean)
    assert variance == pytest.approx(np.diag(design @ covariance @ design.conj().T).real)


@pytest.mark.parametrize("count", [1, 2, 5, 40])
def test_a_ranked_value_is_that_of_a_sort(count):
    values = np.random.default_rng(count).choice([0.0, 1.0, 1.0, 2.5, -3.0, np.inf, np.nan], count)
    expected = np.sort(np.where(np.isnan(values), np.inf, values))
    assert [ranked_value(values, rank) for rank in range(count)] == expected.tolist()


def test_a_star_of_several_tiers_is_taken_from_the_first():
    rng = np.random.default_rng(0)
    counts = np.array([60, 0, 90, 50])
    spots = rng.random((counts.sum(), 2)) @ [1, 1j]
    spots[::17] = np.nan  # behind the camera
    groups = np.repeat(np.arange(len(counts)), counts)
    kept = []
    for row, spot in enumerate(spots):
        if not any(groups[other] < groups[row] and abs(spots[other] - spot) < 0.05 for other in kept):
            kept.append(row)
    rows, ranks = _first_sightings(spots, counts, 0.05)
    assert counts[0] < len(kept) < len(spots)
    assert rows.tolist() == kept
    assert ranks.tolist() == (rows - (counts.cumsum() - counts)[groups[rows]]).tolist()
