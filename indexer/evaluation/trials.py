"""Solve many fields with the real solver, and account for each."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from catalogs.base.budget import Budget
from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.base.progress import Progress
from catalogs.sky.sphere import from_tangent_plane, ra_dec_deg, tangent_frame
from indexer.evaluation.causes import failure_causes
from indexer.evaluation.degradation import REALISTIC, Degradation
from indexer.evaluation.fields import DEFAULT_PIXELS, Field, cut_fields
from indexer.evaluation.outcomes import Evaluation, Outcome
from indexer.evaluation.streams import CatalogLike
from solver.opening import open_index
from solver.results import Result
from solver.solver import Solver

DEFAULT_FIELDS, DEFAULT_TIMEOUT_S = 500, 1.0
_WARM_UP_FIELDS = 20
Attempt = Callable[[Field], Result]


def solve_fields(
    attempt: Attempt, fields: Sequence[Field], threads: int | None = None, progress: Progress | None = None
) -> list[Outcome]:
    """Time and judge an attempt at each field. The cause of a failure is the solver's own status."""

    def outcome(number: int) -> Outcome:
        field = fields[number]
        started = time.thread_time()
        result = attempt(field)
        cpu_s = time.thread_time() - started
        tier, cause = (result.tier, None if field.is_right(result) else "wrong") if result else (None, result.status)
        return Outcome(number, field.truth.ra_deg, field.truth.dec_deg, len(field.xy), cpu_s, tier, cause)

    pool = ThreadPoolExecutor(Budget.of(None, threads).threads)
    try:
        outcomes = list((progress or Progress()).counted("Solving", pool.map(outcome, range(len(fields))), len(fields)))
    finally:
        pool.shutdown(cancel_futures=True)
    # The first solves, and any that ran beside them, also paid for loading the kernels.
    for number in [it.field for it in outcomes if it.tier][:_WARM_UP_FIELDS]:
        outcomes[number] = outcomes[number]._replace(cpu_s=outcome(number).cpu_s)
    return outcomes


def explained(solver: Solver, fields: Sequence[Field], outcomes: list[Outcome]) -> list[Outcome]:
    """The same outcomes, with the true cause of each failure in place of the solver's status."""
    failed = [outcome for outcome in outcomes if not outcome.tier]
    causes = failure_causes(solver.tiers, [fields[it.field] for it in failed], [str(it.cause) for it in failed])
    found = {outcome.field: cause for outcome, cause in zip(failed, causes, strict=True)}
    return [outcome._replace(cause=found.get(outcome.field, outcome.cause)) for outcome in outcomes]


def _pointing(field: Field, radius_deg: float) -> tuple[float, float, float]:
    """A position hint that is off by half its radius, as a mount's would be."""
    offset = np.array([math.tan(math.radians(radius_deg / 2)), 0])
    ra, dec = ra_dec_deg(from_tangent_plane(offset, tangent_frame(field.truth.ra_deg, field.truth.dec_deg)))
    return float(ra), float(dec), radius_deg


def evaluate(
    index: PathLike,
    fov_deg: Sequence[float],
    fields: int = DEFAULT_FIELDS,
    *,
    catalog: CatalogLike | None = None,
    degradation: Degradation = REALISTIC,
    seed: int = 0,
    pixels: int = DEFAULT_PIXELS,
    scale_hint: bool = True,
    near_hint_deg: float | None = None,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    refine: bool = True,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Cut seeded fields of a width and height inside an index's footprint, degrade them, and solve them.

    `catalog` is where their stars come from: by default the index's source catalog, or else a path or "gaia-bright".
    `scale_hint` tells the solver the scale to 1.25%, and `near_hint_deg` the position to within that radius.
    With `refine=False` the first linear fit is timed and judged.
    """
    if not timeout_s > 0:
        raise InputError(f"the timeout is {timeout_s}; give a positive number of seconds")
    if near_hint_deg is not None and not 0 < near_hint_deg <= 90:
        raise InputError(f"the radius of the position hint is {near_hint_deg}; give more than 0 and at most 90 degrees")
    opened, threads, progress = open_index(index), Budget.of(None, threads).threads, progress or Progress()
    solver = Solver([opened])
    progress.update("Cutting fields", 0, 1)
    cut = cut_fields(opened, fov_deg, fields, catalog=catalog, degradation=degradation, seed=seed, pixels=pixels)
    progress.update("Cutting fields", 1, 1)

    def attempt(field: Field) -> Result:
        return solver.solve(
            field.xy,
            field.width,
            field.height,
            scale_arcsec_px=field.scale_hint if scale_hint else None,
            near_deg=_pointing(field, near_hint_deg) if near_hint_deg else None,
            timeout_s=timeout_s,
            refine=refine,
        )

    return Evaluation(
        index=opened.name,
        catalog=cut.catalog,
        simulated_stars=cut.simulated,
        fov_deg=(fov_deg[0], fov_deg[1]),
        frame_px=(cut.cameras[0].width, cut.cameras[0].height),
        seed=seed,
        degradation=degradation,
        scale_hint=scale_hint,
        near_hint_deg=near_hint_deg,
        timeout_s=timeout_s,
        refine=refine,
        outcomes=explained(solver, cut, solve_fields(attempt, cut, threads, progress)),
        notices=cut.notices,
    )
