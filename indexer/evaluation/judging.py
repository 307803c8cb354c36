"""Solve a simulated field as cheaply as will tell whether the answer is right."""

import time
from dataclasses import replace
from typing import NamedTuple

from indexer.evaluation.fields import Field
from solver.options import SolveOptions
from solver.trial import TrialSolver


class Judged(NamedTuple):
    """What became of a field. A field that is not solved is neither right nor wrong."""

    right: bool
    wrong: bool
    timed_out: bool
    lookups: int
    hypotheses: int
    work_s: float
    cpu_s: float  # to the first fit; the only value that depends on the machine


def judge(solver: TrialSolver, field: Field, scale_hint: bool = True) -> Judged:
    """Solve a field. Only a first fit that misses is worth refining."""
    options = SolveOptions(scale_arcsec_px=field.scale_hint if scale_hint else None, refine=False)
    started = time.thread_time()
    result, work_s = solver.solve(field.xy, field.width, field.height, options)
    cpu_s = time.thread_time() - started
    right = field.is_right(result)
    if result and not right:
        result, work_s = solver.solve(field.xy, field.width, field.height, replace(options, refine=True))
        right = field.is_right(result)
    return Judged(
        right=right,
        wrong=bool(result) and not right,
        timed_out=work_s >= solver.work_s,
        lookups=result.effort.patterns,
        hypotheses=result.effort.hypotheses - solver.rejected,
        work_s=work_s,
        cpu_s=cpu_s,
    )
