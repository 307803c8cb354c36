"""A quick curve of solve rate against field size, for the report of every build."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catalogs.in_memory import CatalogArgument
from indexer.evaluation.degradation import REALISTIC
from indexer.evaluation.field_catalog import FieldCatalog, catalog_for
from indexer.evaluation.fields import Camera, Fields
from indexer.evaluation.judging import judge
from indexer.evaluation.placing import footprint_of, random_frames
from indexer.evaluation.rates import wilson_interval
from solver.index.reader import Index
from solver.trial import TrialSolver

_FIELDS = 40  # of each size
_LEAST_FIELDS = 8
# Limits on the work of the searches, in all and for a field. No clock is read, so every machine gets the same curve.
_WORK_S = 2.0
_FIELD_WORK_S = 0.06
_DEGRADATION = replace(REALISTIC, sources=100)
_ASPECT = 0.75
# Widths over the smallest pattern diameter: the rate climbs within these, later where the catalog is shallow.
_CLIMB = (1.0, 1.5, 2.0, 2.7, 3.8, 5.5)
_WIDEST_PATTERNS = 6  # the widest field, in diameters of the largest pattern
_WIDEST_DEG = 90.0
_MOST_WIDE_POINTS = 6


class CurvePoint(NamedTuple):
    """The outcome at one field size.

    - `width_deg`, `height_deg`: the size of the fields, in degrees.
    - `fields`, `solved`, `wrong`: how many were tried, solved rightly, and solved wrongly.
    - `interval`: the 95% interval of `solved / fields`.
    """

    width_deg: float
    height_deg: float
    fields: int
    solved: int
    wrong: int
    interval: tuple[float, float]


def _widths_deg(index: Index) -> list[float]:
    ends = [end / 60 for tier in index.tiers if tier.patterns for end in tier.diameter_arcmin]
    widths = [min(ends) * factor for factor in _CLIMB]
    widest = min(_WIDEST_PATTERNS * max(ends), _WIDEST_DEG)
    steps = min(max(math.ceil(math.log(widest / widths[-1], 1.5)), 0), _MOST_WIDE_POINTS)
    widths += np.geomspace(widths[-1], widest, steps + 1)[1:].tolist()
    return [float(f"{width:.3g}") for width in widths if width <= 1.001 * _WIDEST_DEG]


def solve_rate_curve(index: Index, *, catalog: CatalogArgument | None = None) -> list[CurvePoint]:
    """Solve seeded 4:3 fields, with the scale known, from hopeless sizes to easy ones that fit in the footprint.

    - `index`: an opened `Index`.
    - `catalog`: as for `cut_fields`.

    Returns a `CurvePoint` per size, or none if the footprint is narrower than the smallest pattern. Solving stops after
    a fixed amount of work, so every machine gets the same curve. Raises `InputError` if the catalog cannot be read.
    """
    return measured_curve(index, catalog_for(index, catalog))


def measured_curve(index: Index, stars: FieldCatalog) -> list[CurvePoint]:
    """The curve of `solve_rate_curve`, with fields that are cut from `stars`."""
    footprint = footprint_of(index)
    widths = _widths_deg(index)
    cameras: list[Camera] = []
    axes = []
    for width in widths:
        camera = Camera.of((width, _ASPECT * width))
        if (frames := random_frames([footprint], camera.half_size, _FIELDS, seed=0)) is None:
            break
        cameras += [camera] * _FIELDS
        axes.append(frames)
    if not axes:
        return []
    fields = Fields(cameras, np.concatenate(axes), stars, _DEGRADATION, seed=0)
    solver = TrialSolver(index.tiers, _FIELD_WORK_S)
    rounds: list[list[tuple[bool, bool]]] = []  # each tries one field of every size
    work_s = 0.0
    while len(rounds) < _FIELDS and (len(rounds) < _LEAST_FIELDS or work_s < _WORK_S):
        judged = [judge(solver, field) for field in fields[len(rounds) :: _FIELDS]]
        rounds.append([(it.right, it.wrong) for it in judged])
        work_s += sum(it.work_s for it in judged)
    return [
        CurvePoint(width, _ASPECT * width, len(rounds), solved, wrong, wilson_interval(solved, len(rounds)))
        for width, (solved, wrong) in zip(widths, np.sum(rounds, axis=0).tolist(), strict=False)
    ]
