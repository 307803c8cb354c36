"""Solve many fields with the real solver, and account for each."""

import math
import os
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from catalogs.base.budget import Budget
from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.base.progress import Progress
from catalogs.base.threads import on_threads
from catalogs.in_memory import CatalogArgument
from catalogs.remote.command import asking_once
from catalogs.sky.sphere import from_tangent_plane, ra_dec_deg, tangent_frame
from indexer.evaluation.causes import failure_causes
from indexer.evaluation.comparison import Comparison
from indexer.evaluation.degradation import REALISTIC, Degradation
from indexer.evaluation.depths import depth_rates
from indexer.evaluation.fields import DEFAULT_PIXELS, Field, common_fields
from indexer.evaluation.outcomes import Evaluation, Outcome
from solver.index.reader import Index
from solver.opening import open_index
from solver.options import SolveOptions, checked_timeout
from solver.results import Result
from solver.solver import Solver
from solver.trial import TrialSolver

_WARM_UP_FIELDS = 20


def solve_fields(
    attempt: Callable[[Field], Result],
    fields: Sequence[Field],
    threads: int | None = None,
    progress: Progress | None = None,
) -> list[Outcome]:
    """Time and judge an attempt at each field.

    - `attempt`: a function that takes a `Field` and returns a `Solution` or a `Failure`.
    - `fields`: the fields, as from `cut_fields`.
    - `threads`, `progress`: as for `evaluate`.

    Returns an `Outcome` per field. The cause of a failure is the solver's own status, until `explained` replaces it.
    """

    def outcome(number: int) -> Outcome:
        field = fields[number]
        started = time.thread_time()
        result = attempt(field)
        cpu_s = time.thread_time() - started
        return Outcome(
            field=number,
            ra_deg=field.truth.ra_deg,
            dec_deg=field.truth.dec_deg,
            sources=len(field.xy),
            cpu_s=cpu_s,
            tier=result.tier if result else None,
            cause=None if field.is_right(result) else "wrong" if result else result.status,
        )

    jobs = [(number,) for number in range(len(fields))]
    threads = Budget.of(None, threads).threads
    progress = progress or Progress()
    outcomes = list(progress.counted("Solving", on_threads(outcome, jobs, threads, ahead=math.inf), len(fields)))
    # The first solves, and any that ran beside them, also paid for loading the kernels.
    for number in [it.field for it in outcomes if it.tier][:_WARM_UP_FIELDS]:
        outcomes[number] = outcomes[number]._replace(cpu_s=outcome(number).cpu_s)
    return outcomes


def explained(solver: Solver | TrialSolver, fields: Sequence[Field], outcomes: list[Outcome]) -> list[Outcome]:
    """The `outcomes` of `solve_fields` for `fields`, with a key of `CAUSES` in place of each status of `solver`."""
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
    fields: int = 500,
    *,
    catalog: CatalogArgument | None = None,
    degradation: Degradation = REALISTIC,
    seed: int = 0,
    pixels: int = DEFAULT_PIXELS,
    scale_hint: bool = True,
    near_hint_deg: float | None = None,
    timeout_s: float = 1.0,
    refine: bool = True,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Cut seeded fields of a width and height inside an index's footprint, degrade them, and solve them.

    - `index`, `fov_deg`, `catalog`, `degradation`, `seed`, `pixels`: as for `indexer.evaluation.cut_fields`. `fov_deg`
      is the width and height in degrees, and `catalog` is by default the one that the index was built from.
    - `fields`: the number of fields, from 1 to 100,000.
    - `scale_hint`: whether the solver is told the scale, to 1.25%.
    - `near_hint_deg`: tell it the position too, to within this radius in degrees, up to 90.
    - `timeout_s`: the limit for each field, in nominal seconds of work. No clock is read.
    - `refine`: whether each match is refined. If not, the first linear fit is timed and judged.
    - `threads`: how many fields are solved at once. The default is one per core.
    - `progress`: a `Progress` that is told how far the work has got.

    If the `degradation` gives no depth, a short exposure is assumed, and the result has the rates `by_depth` too.

    Returns an `Evaluation`. Raises `InputError` if a value is outside its range, if the index or the catalog cannot be
    read, or if no such field fits in the footprint.
    """
    return compare(
        [index],
        fov_deg,
        fields,
        catalog=catalog,
        degradation=degradation,
        seed=seed,
        pixels=pixels,
        scale_hint=scale_hint,
        near_hint_deg=near_hint_deg,
        timeout_s=timeout_s,
        refine=refine,
        threads=threads,
        progress=progress,
    ).evaluations[0]


@asking_once()
def compare(
    indices: Sequence[PathLike],
    fov_deg: Sequence[float],
    fields: int = 500,
    *,
    catalog: CatalogArgument | None = None,
    degradation: Degradation = REALISTIC,
    seed: int = 0,
    pixels: int = DEFAULT_PIXELS,
    scale_hint: bool = True,
    near_hint_deg: float | None = None,
    timeout_s: float = 1.0,
    refine: bool = True,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Evaluate several indices on the same fields, which lie in the sky that they all cover.

    - `indices`: each is an index folder, or an Astrometry.net index file or a folder of them.
    - `catalog`: as for `evaluate`. The default is the deepest of the catalogs that the indices were built from.
    - `fov_deg`, `fields`, `degradation`, `seed`, `pixels`, `scale_hint`, `near_hint_deg`, `timeout_s`, `refine`,
      `threads`, `progress`: as for `evaluate`.

    Returns a `Comparison`. Raises `InputError` as `evaluate` does, and if the indices have no sky in common.
    """
    checked_timeout(timeout_s)
    if near_hint_deg is not None and not 0 < near_hint_deg <= 90:
        raise InputError(
            f"the radius of the position hint is {near_hint_deg}", "give more than 0 and at most 90 degrees"
        )
    paths = [indices] if isinstance(indices, str | os.PathLike) else list(indices)
    if not paths:
        raise InputError("there is no index to evaluate", "give one or more")
    opened = list(map(open_index, paths))
    threads = Budget.of(None, threads).threads
    progress = progress or Progress()
    solvers = [TrialSolver(index.tiers, work_s=timeout_s) for index in opened]
    progress.update("Cutting fields", 0, 1)
    cut = common_fields(opened, fov_deg, fields, catalog, degradation, seed, pixels)
    progress.update("Cutting fields", 1, 1)

    def attempt(solver: TrialSolver, field: Field) -> Result:
        options = SolveOptions(
            scale_arcsec_px=field.scale_hint if scale_hint else None,
            near_deg=_pointing(field, near_hint_deg) if near_hint_deg else None,
            refine=refine,
        )
        return solver.solve(field.xy, field.width, field.height, options).result

    def evaluation(index: Index, solver: TrialSolver) -> Evaluation:
        outcomes = explained(solver, cut, solve_fields(partial(attempt, solver), cut, threads, progress))
        solved = sum(not outcome.cause for outcome in outcomes)
        by_depth = depth_rates(
            cut, lambda field: field.is_right(attempt(solver, field)), (len(cut), solved), threads, progress
        )
        return Evaluation(
            index=index.name,
            catalog=cut.catalog,
            simulated_stars=cut.simulated,
            fov_deg=(fov_deg[0], fov_deg[1]),
            frame_px=(cut.cameras[0].width, cut.cameras[0].height),
            seed=seed,
            degradation=cut.degradation_of(cut.cameras[0]),
            scale_hint=scale_hint,
            near_hint_deg=near_hint_deg,
            timeout_s=timeout_s,
            refine=refine,
            outcomes=outcomes,
            notices=cut.notices,
            by_depth=by_depth,
        )

    evaluations = list(map(evaluation, opened, solvers))
    return Comparison.of(paths, opened, evaluations, is_own_catalog=catalog is None)
