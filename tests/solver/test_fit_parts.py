"""The kernels of refinement, against NumPy."""

from unittest.mock import Mock

import numpy as np
import pytest

from catalogs.sky.sphere import ARCSEC
from solver.camera.mapping import Astrometry
from solver.camera.pixels import as_xy
from solver.check.parts import RECTANGLES, worst_part
from solver.check.survey import surveyed
from solver.fit.distortion import _choices
from solver.fit.least_squares import COMPLEX_PARTS, new_factor, normal_equations, posterior, predicted, surprises
from solver.fit.polynomial_fit import _nested_misses
from solver.fit.references import _first_sightings
from solver.fit.robust import ranked_value
from solver.fit.terms import ALL_TERMS, term_lanes, terms_at
from solver.fit.uncertainty import CENTRE_STEP, POSSIBLE_TERMS, Mixture, drawn_errors, flat_cameras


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
    ranks = np.concatenate([np.arange(count) for count in counts])
    assert counts[0] < len(kept) < len(spots)
    assert _first_sightings(as_xy(spots), counts, 0.05).tolist() == sorted(kept, key=ranks.__getitem__)


def test_a_factor_that_is_used_again_gives_the_surprises_of_a_new_one():
    rng = np.random.default_rng(0)
    terms = term_lanes(gaussian(rng, 40) / 2, np.array(POSSIBLE_TERMS))
    normal = normal_equations(terms, gaussian(rng, 40) * 1e-3, np.full(40, 1e6))
    priors = flat_cameras(False).priors
    size = len(POSSIBLE_TERMS)
    alone = [surprises(normal, prior[None].copy(), COMPLEX_PARTS, new_factor(size))[0] for prior in priors]
    assert surprises(normal, priors, COMPLEX_PARTS, new_factor(size)).tolist() == alone


@pytest.mark.parametrize("count", [5, 13, 48, 150])
def test_the_misses_of_nested_models_are_those_of_fits_without_each_star(count):
    rng = np.random.default_rng(count)
    z = gaussian(rng, count) / 3
    plane = z + 0.01 * z * abs(z) ** 2 + 1e-4 * gaussian(rng, count)
    weights = rng.uniform(0.1, 1.5, count)
    models, (exponents, starts, _) = _choices(None, False, count)
    for model, misses in zip(models, _nested_misses(z, plane, weights, exponents, starts), strict=True):
        design = terms_at(z, np.array(model))
        for star in range(0, count, 7):
            roots = np.sqrt(weights) * (np.arange(count) != star)
            mean = np.linalg.lstsq(design * roots[:, None], plane * roots)[0]
            if abs(miss := plane[star] - design[star] @ mean) < 0.01:  # a star's pull on a fit has a limit
                assert misses[star] == pytest.approx(abs(miss), rel=1e-3)


def test_the_drawn_errors_of_one_known_model_are_those_of_its_covariance():
    rng = np.random.default_rng(0)
    exponents = np.array(ALL_TERMS[:3])
    z = gaussian(rng, 30) / 3 + 0.2
    weights = np.full(len(z), 1e8)
    normal = normal_equations(term_lanes(z, exponents), np.zeros(len(z), complex), weights)
    probes = terms_at(CENTRE_STEP * np.array([0, 1, 1j]), exponents)
    mixture = Mixture(np.full((1, 3), 10.0), np.zeros(1), COMPLEX_PARTS)
    metric = np.array([[1.0, 0.0, 1.0]] * 3)
    errors, _ = drawn_errors(normal, mixture, 1e9, np.zeros(3, complex), (probes, metric, CENTRE_STEP))
    design = terms_at(z, exponents)
    shift, gain, _ = np.sqrt(np.diag(np.linalg.inv(design.conj().T * weights @ design)).real)
    assert errors.centre_arcsec * ARCSEC == pytest.approx(np.sqrt(2) * shift, rel=1e-3)
    assert [errors.scale_percent / 100, np.radians(errors.rotation_deg)] == pytest.approx([gain, gain], rel=1e-3)


def test_the_check_asks_for_the_stated_error_whenever_that_could_show_it_a_part():
    camera = Astrometry(1000, 800, 10.0, 20.0, (1e-3, 0.0, 0.0, 1e-3))
    were_asked = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        xy = rng.random((60, 2)) * (1000, 800)
        stars = camera.to_sky(xy)
        xy[xy[:, 0].argsort()[: seed % 10]] += rng.normal(0, 20, (seed % 10, 2))
        doubt = Mock(return_value=rng.uniform(0, 60))
        survey = surveyed(camera, xy, stars, 0.1, doubt)
        _, loose = survey._replace(settings=(*survey.settings[:3], doubt.return_value)).pairings()
        assert survey.part == worst_part(tuple(loose), survey.sources, (1000.0, 800.0), RECTANGLES)
        were_asked.append(doubt.called)
    assert 0.2 < np.mean(were_asked) < 0.8
