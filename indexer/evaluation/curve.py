"""A quick curve of solve rate against field size, for the report of every build."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catalogs.runs import Run
from indexer.evaluation.degradation import REALISTIC
from indexer.evaluation.fields import Camera, Field, Fields
from indexer.evaluation.placing import footprint_of, random_frames
from indexer.evaluation.rates import wilson_interval
from indexer.evaluation.streams import CatalogLike, run_stream, stream_for
from solver.index.reader import Index
from solver.solver import Solver

_FIELDS, _LEAST_FIELDS = 40, 8
_SECONDS, _TIMEOUT_S = 2.0, 0.04
_DEGRADATION = replace(REALISTIC, sources=100)  # a failing search of so few mostly ends before the timeout
_ASPECT = 0.75
# Widths over the smallest pattern diameter: the rate climbs within these, later where the catalog is shallow.
_CLIMB = (1.0, 1.5, 2.0, 2.7, 3.8, 5.5)
_WIDEST_PATTERNS, _WIDEST_DEG, _MOST_WIDE_POINTS = 6, 90.0, 6


class CurvePoint(NamedTuple):
    """The outcome at one field size."""

    width_deg: float
    height_deg: float
    fields: int
    solved: int  # rightly
    wrong: int
    interval: tuple[float, float]  # 95%, of solved / fields


def _widths_deg(index: Index) -> list[float]:
    ends = [end / 60 for tier in index.tiers if tier.patterns for end in tier.diameter_arcmin]
    widths, widest = [min(ends) * factor for factor in _CLIMB], min(_WIDEST_PATTERNS * max(ends), _WIDEST_DEG)
    steps = min(max(math.ceil(math.log(widest / widths[-1], 1.5)), 0), _MOST_WIDE_POINTS)
    widths += np.geomspace(widths[-1], widest, steps + 1)[1:].tolist()
    return [float(f"{width:.3g}") for width in widths if width <= 1.001 * _WIDEST_DEG]


def _outcome(solver: Solver, field: Field) -> tuple[bool, bool]:
    """Whether a field is solved rightly, and whether wrongly. Only a doubtful first fit is worth refining."""
    for refine in (False, True):
        result = solver.solve(
            field.xy, field.width, field.height, scale_arcsec_px=field.scale_hint, timeout_s=_TIMEOUT_S, refine=refine
        )
        if not result or field.is_right(result):
            return bool(result), False
    return False, True


def solve_rate_curve(
    index: Index, *, runs: Sequence[Run] | None = None, catalog: CatalogLike | None = None
) -> list[CurvePoint]:
    """Solve seeded 4:3 fields, with the scale known, from hopeless sizes to easy ones that fit in the footprint.

    Solving stops after about two seconds, so a slow machine measures fewer fields. `runs` are a build's sorted
    catalog, and save reading it again. The list is empty if the footprint is narrower than the smallest pattern.
    """
    stream = run_stream(index, runs) if runs and catalog is None else stream_for(index, catalog)
    footprint, sizes, cameras, axes = footprint_of(index), [], [], []
    for width in _widths_deg(index):
        camera = Camera.of((width, _ASPECT * width))
        if (frames := random_frames([footprint], camera.half_size, _FIELDS, seed=0)) is None:
            break
        sizes.append(width)
        cameras += [camera] * _FIELDS
        axes.append(frames)
    if not sizes:
        return []
    fields, solver = Fields(cameras, np.concatenate(axes), stream, _DEGRADATION, 0), Solver([index])
    counts, rounds, deadline = np.zeros((len(sizes), 2), int), 0, math.inf
    while rounds < _FIELDS and (rounds < _LEAST_FIELDS or time.perf_counter() < deadline):
        counts += [_outcome(solver, fields[size * _FIELDS + rounds]) for size in range(len(sizes))]
        rounds, deadline = rounds + 1, min(deadline, time.perf_counter() + _SECONDS)  # the first round loads kernels
    return [
        CurvePoint(width, _ASPECT * width, rounds, solved, wrong, wilson_interval(solved, rounds))
        for width, (solved, wrong) in zip(sizes, counts.tolist(), strict=True)
    ]
