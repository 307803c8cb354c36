"""The kernels that fit a polynomial from sources to stars, and that measure how well each model predicts them.

Sources `z` and stars `plane` are complex positions, in units of the frame's radius.
"""

import math
from typing import NamedTuple

import numpy as np

from catalogs.base.jit import hot_kernel, kernel, wide
from catalogs.sky.vectors import Vector, chord_squared, dot, east_north, plus, row_vector, times, unit
from solver.camera.inversion import LEAST_DEPTH, direction_at, position_deg
from solver.fit.choice import OUTLIER_SIGMAS, held_out_errors, is_better
from solver.fit.lanes import conjugate, empty_lanes, filled, lane_sum, load, number_at, packed, store
from solver.fit.least_squares import COMPLEX_PARTS, Posterior, normal_equations, posterior, predicted
from solver.fit.robust import ROBUST_ROUNDS, robust_noise, robust_weight, taken
from solver.fit.terms import term_lanes
from solver.frame import squared

_NO_PRIOR = 3e5  # wide enough to pull no fit, and still keep a degenerate one finite
_LEAST_NOISE = 1e-9  # exact positions must not divide by zero
_LEAST_LEFT = 1e-3  # the share of its miss that is left to a star which pulls the fit to itself
_MAX_STEPS = 12
_SETTLED_PX = 1e-4
_FAR_OFF_RAD = 1e-3  # a tangent point this far from the centre adds distortion of its own


class PolynomialFit(NamedTuple):
    solved: Posterior  # for unit noise
    held_out: np.ndarray  # each star's miss in a fit without it
    noise: float


@hot_kernel
def _drop_scale(
    z: np.ndarray, plane: np.ndarray, weights: np.ndarray, mean: np.ndarray, fitted: np.ndarray, leverage: np.ndarray
) -> None:
    """Leave of a fitted similarity only its turn, and fit its shift again."""
    turn = mean[1] * (1 / math.sqrt(squared(mean[1])))
    shift = 0j
    total = 0.0
    for at in range(len(z)):
        shift += weights[at] * (plane[at] - turn * z[at])
        total += weights[at]
    mean[0] = shift * (1 / total)
    mean[1] = turn
    for at in range(len(z)):
        fitted[at] = mean[0] + turn * z[at]
        leverage[at] = (leverage[at] + 1 / total) / 2  # along the radius, a star pulls only on the shift


@kernel
def _solved(terms: np.ndarray, plane: np.ndarray, weights: np.ndarray) -> Posterior:
    priors = np.empty((1, len(terms)))
    for number in range(len(terms)):
        priors[0, number] = _NO_PRIOR
    return posterior(normal_equations(terms, plane, weights), priors, COMPLEX_PARTS)[0]


@kernel
def _weighted_fit(
    z: np.ndarray, plane: np.ndarray, terms: np.ndarray, weights: np.ndarray, keep_scale: bool
) -> PolynomialFit:
    solved = _solved(terms, plane, weights)
    fitted, leverage = predicted(terms, len(z), solved)
    if keep_scale:
        _drop_scale(z, plane, weights, solved.mean, fitted, leverage)
    held_out = np.empty(len(z))
    for at in range(len(z)):
        held_out[at] = math.sqrt(squared(plane[at] - fitted[at])) / max(1 - leverage[at] * weights[at], _LEAST_LEFT)
    return PolynomialFit(solved, held_out, robust_noise(held_out, _LEAST_NOISE))


@kernel
def _robust_fit(
    z: np.ndarray, plane: np.ndarray, exponents: np.ndarray, keep_scale: bool
) -> tuple[PolynomialFit, np.ndarray]:
    """The fit, and the weights that its misses give."""
    terms = term_lanes(z, exponents)
    weights = np.empty(len(z))
    for at in range(len(z)):
        weights[at] = 1.0
    for _ in range(1 + ROBUST_ROUNDS):
        fit = _weighted_fit(z, plane, terms, weights, keep_scale)
        for at in range(len(z)):
            weights[at] = robust_weight(fit.held_out[at], fit.noise)
    return fit, weights


@kernel
def _mean_leverage(z: np.ndarray, exponents: np.ndarray, solved: Posterior) -> float:
    total = 0.0
    for leverage in predicted(term_lanes(z, exponents), len(z), solved)[1]:
        total += leverage
    return total / len(z)


@hot_kernel
def _take_out(basis: np.ndarray, term: int, rows: np.ndarray, row: int, into: int) -> None:
    """Store a row of `Lanes` without its part along one of some orthonormal rows."""
    total = filled(0j)
    for at in range(basis.shape[1]):
        total = total + conjugate(load(basis, term, at)) * load(rows, row, at)
    share = filled(lane_sum(total))
    for at in range(basis.shape[1]):
        store(rows, into, at, load(rows, row, at) - share * load(basis, term, at))


@kernel
def _nested_misses(
    z: np.ndarray, plane: np.ndarray, weights: np.ndarray, exponents: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """The `held_out` of a `_weighted_fit` for each model, by Gram and Schmidt's method.

    The terms are made orthonormal one by one, so a model pays only for those after the ones that it shares with the
    model before it. Row n of `rests` has the residuals after n terms, and that of `pulls` the stars' leverages.
    """
    roots = np.empty(len(z))
    for at in range(len(z)):
        roots[at] = math.sqrt(weights[at])
    scales = packed(roots)
    columns = scales.shape[1]
    most = starts[-1]
    basis = empty_lanes(most, columns)
    rests = empty_lanes(most + 1, columns)
    pulls = empty_lanes(most + 1, columns)
    values = packed(plane)
    for at in range(columns):
        store(rests, 0, at, load(values, 0, at) * load(scales, 0, at))
        store(pulls, 0, at, filled(0j))
    held_out = np.empty((len(starts) - 1, len(z)))
    for model in range(len(held_out)):
        size = starts[model + 1] - starts[model]
        own = exponents[starts[model] : starts[model + 1]]
        before = exponents[starts[max(model - 1, 0)] : starts[model]]
        shared = 0
        while (
            shared < min(size, len(before))
            and own[shared, 0] == before[shared, 0]
            and own[shared, 1] == before[shared, 1]
        ):
            shared += 1
        terms = term_lanes(z, own[shared:])
        for term in range(shared, size):
            for at in range(columns):
                store(basis, term, at, load(terms, term - shared, at) * load(scales, 0, at))
            for earlier in range(term):
                _take_out(basis, earlier, basis, term, term)
            total = filled(0j)
            for at in range(columns):
                total = total + load(basis, term, at) * conjugate(load(basis, term, at))
            shrink = filled(1 / math.sqrt(lane_sum(total).real + 1 / _NO_PRIOR**2))
            for at in range(columns):
                unit = load(basis, term, at) * shrink
                store(basis, term, at, unit)
                store(pulls, term + 1, at, load(pulls, term, at) + unit * conjugate(unit))
            _take_out(basis, term, rests, term, term + 1)
        for at in range(len(z)):
            left = max(1 - number_at(pulls, size, at).real, _LEAST_LEFT)
            held_out[model, at] = math.sqrt(squared(number_at(rests, size, at))) / (roots[at] * left)
    return held_out


@kernel
def _added_variance(
    z: np.ndarray, plane: np.ndarray, weights: np.ndarray, grid_z: np.ndarray, exponents: np.ndarray
) -> float:
    """How much more variance a model has over a grid than at its stars, as a share of that of the noise."""
    solved = _solved(term_lanes(z, exponents), plane, weights)
    return _mean_leverage(grid_z, exponents, solved) - _mean_leverage(z, exponents, solved)


@kernel
def _best_model(z: np.ndarray, plane: np.ndarray, grid_z: np.ndarray, models: tuple) -> int:
    """The number of the model with the least held-out error, plus the error that it has where there are no stars.

    This is the rule of `best_predictor`. Outliers are judged once for all the models.
    """
    exponents, starts, judge = models
    if len(starts) <= 2:
        return 0
    _, weights = _robust_fit(z, plane, exponents[starts[judge] : starts[judge + 1]], False)
    best = 0
    least = math.inf
    for model, error in enumerate(held_out_errors(_nested_misses(z, plane, weights, exponents, starts))):
        if not is_better(error, 0.0, least, len(z)):
            continue
        added = _added_variance(z, plane, weights, grid_z, exponents[starts[model] : starts[model + 1]])
        added = 0.0 if added < 0 else added
        if is_better(error, added, least, len(z)):
            best = model
            least = error * (1 + added)
    return best


@hot_kernel
def _project(vectors: np.ndarray, centre: Vector, radius_rad: float, plane: np.ndarray) -> None:
    east, north = east_north(centre)
    for at in range(len(plane)):
        star = row_vector(vectors, at)
        depth = dot(star, centre) if dot(star, centre) > LEAST_DEPTH else math.nan
        plane[at] = complex(dot(star, east), dot(star, north)) * (1 / (depth * radius_rad))


@hot_kernel
def _rms_rad(fitted: np.ndarray, plane: np.ndarray, kept: np.ndarray, shift: complex, radius_rad: float) -> float:
    """Of the angles between the kept stars and their `fitted` places, less a `shift`."""
    total = 0.0
    for at in kept:
        source = (fitted[at] - shift) * radius_rad
        star = plane[at] * radius_rad
        chord = math.sqrt(chord_squared(unit((source.real, source.imag, 1.0)), unit((star.real, star.imag, 1.0))))
        total += (2 * math.asin(chord / 2)) ** 2
    return math.sqrt(total / len(kept))


@kernel
def _rows_within(plane: np.ndarray, fitted: np.ndarray, reach: float) -> np.ndarray:
    rows = np.empty(len(plane), np.int64)
    count = 0
    for at in range(len(plane)):
        rows[count] = at
        count += not squared(plane[at] - fitted[at]) >= reach * reach
    return rows[:count]


@kernel
def _centred_fit(
    z: np.ndarray, vectors: np.ndarray, centre: Vector, radii: tuple, exponents: np.ndarray, keep_scale: bool
) -> tuple:
    """Fit a model, and move the tangent point until it is the centre of the frame. Outliers are dropped once.

    Returns that point; and the fields of the `PolynomialFit`, the rows of the matches that it kept, all the stars in
    the tangent plane, and the RMS miss in radians.
    """
    radius_rad, radius_px = radii
    plane = np.empty(len(z), np.complex128)
    kept = _rows_within(z, z, math.inf)
    offset = 0j
    for step in range(_MAX_STEPS):
        east, north = east_north(centre)
        centre = unit(plus(centre, plus(times(east, offset.real), times(north, offset.imag))))
        _project(vectors, centre, radius_rad, plane)
        fit, _ = _robust_fit(taken(z, kept), taken(plane, kept), exponents, keep_scale)
        fitted, _ = predicted(term_lanes(z, exponents), len(z), fit.solved)
        if step == 1:
            agree = _rows_within(plane, fitted, OUTLIER_SIGMAS * fit.noise)
            if len(agree) > len(exponents) + 1:
                kept = agree
        shift = fit.solved.mean[0]
        has_final_stars = step > 0 and len(kept) == len(fit.held_out)
        if has_final_stars and squared(shift * radius_px) < _SETTLED_PX**2:
            break
        offset = shift * radius_rad
    rms_rad = _rms_rad(fitted, plane, kept, shift, radius_rad)
    return centre, (fit.solved.mean, fit.solved.root, fit.held_out, fit.noise, kept, plane, rms_rad)


@kernel
def best_fit(
    xy: np.ndarray, vectors: np.ndarray, grid_z: np.ndarray, frame: tuple, models: tuple, keep_scale: bool
) -> tuple:
    """The number of the best model, the RA and Dec of the centre, the sources' `z`, and the rest of a `_centred_fit`.

    `frame` has the first RA and Dec in degrees, the centre as a complex pixel, the `z` per pixel along x and y, and the
    frame's radius in radians and in pixels. `models` has their exponents, one model after another; the row at which
    each starts and the last ends; and the number of the one that judges outliers. With `keep_scale` the one model is a
    similarity, of which only the shift and the turn are free.
    """
    (ra_deg, dec_deg), middle, (along_x, along_y), radii = frame
    z = np.empty(len(xy), np.complex128)
    for at in range(len(xy)):
        z[at] = complex((xy[at, 0] - middle.real) * along_x, (xy[at, 1] - middle.imag) * along_y)
    start = direction_at(ra_deg, dec_deg)
    exponents, starts, _ = models
    plane = np.empty(len(z), np.complex128)
    centre = start
    best = wide(-1)
    for _ in range(2):
        _project(vectors, centre, radii[0], plane)
        earlier, best = best, _best_model(z, plane, grid_z, models)
        if best != earlier:
            centre, found = _centred_fit(
                z, vectors, centre, radii, exponents[starts[best] : starts[best + 1]], keep_scale
            )
        if not chord_squared(centre, start) > _FAR_OFF_RAD**2:
            break
    return best, position_deg(centre), z, found
