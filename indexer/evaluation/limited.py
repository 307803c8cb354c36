"""Solve fields within a limit of work, so that the outcome is the same on any machine, however busy."""

import math
import time
from typing import NamedTuple

from indexer.evaluation.fields import Field
from solver.frame_solve import search_result
from solver.index.reader import Index
from solver.results import Result
from solver.search.findings import Findings
from solver.search.schedule import Search, TierSet
from solver.settings import FitOptions, checked_hints
from solver.verify.decision import Decision


class Judged(NamedTuple):
    """What became of a field. A field that is not solved is neither right nor wrong."""

    right: bool
    wrong: bool
    timed_out: bool
    lookups: int
    hypotheses: int
    work_s: float
    cpu_s: float  # to the first fit; the only value that depends on the machine


class LimitedSolver:
    """The real search, with `work_s` nominal seconds of work for each field. Threads may share it.

    `rejected` is a number of hypotheses that each search is charged with at its start. It stands for the chance
    matches that a part of an index lacks, and raises the threshold as they would.
    """

    def __init__(self, index: Index, work_s: float, scale_hint: bool = True, rejected: int = 0) -> None:
        self._tiers = TierSet([index], Decision().log_threshold)
        self._work_s = work_s
        self._scale_hint = scale_hint
        self._rejected = rejected

    def _result(self, field: Field, fit: FitOptions | None) -> tuple[Result, float]:
        attempt = self._tiers.attempt(field.width, field.height, seconds={"search": 0.0})
        attempt.limit_work(self._work_s)
        attempt.count_hypotheses(self._rejected)
        search = Search(attempt, self._tiers, timeout_s=math.inf)
        hints = checked_hints(field.width, field.scale_hint if self._scale_hint else None, None, None)
        matches = search.matches([(None, field.xy)], given=hints, claimed=hints)
        result = search_result(search, matches, Findings(attempt, self._tiers, hints, hints), field.xy, fit)
        return result, attempt.work_s

    def judged(self, field: Field) -> Judged:
        """Solve a field. Only a first fit that misses is worth refining."""
        started = time.thread_time()
        result, work_s = self._result(field, fit=None)
        cpu_s = time.thread_time() - started
        right = field.is_right(result)
        if result and not right:
            result, work_s = self._result(field, FitOptions())
            right = field.is_right(result)
        return Judged(
            right=right,
            wrong=bool(result) and not right,
            timed_out=work_s >= self._work_s,
            lookups=result.effort.patterns,
            hypotheses=result.effort.hypotheses - self._rejected,
            work_s=work_s,
            cpu_s=cpu_s,
        )
