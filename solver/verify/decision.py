"""The decision: how large a Bayes factor must be for a hypothesis to be accepted."""

import math
from dataclasses import dataclass

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.jit import hot_kernel
from solver.attempt import SolveState
from solver.verify.bayes_factor import Evidence, log_bayes_factor
from solver.verify.screen import screen_score

# The threshold is for this many hypotheses. Past it the threshold rises with the count, so that a search of any length
# accepts a false one with a chance of about 1e-5 at most.
_FREE_HYPOTHESES = 1000
# The first hypotheses are the likeliest, and are few, so the screen's bar starts low and rises with the count.
_LOWEST_BAR = 0.5
_BAR_HYPOTHESES = 30  # after this many, the odds that the bar asks for have doubled
_HIGHEST_BAR = 4.5  # about one false hypothesis in 200 passes
_UNKNOWN_POINTING = 0.1  # of the frame's radius: so wide that the pattern's own stars alone fix the alignment


@dataclass(frozen=True)
class Decision:
    """The prior and the utilities that set the threshold on the Bayes factor.

    The threshold is `(true_negative - false_positive) / (true_positive - false_negative) / prior`. The defaults are
    those of Lang et al. 2010, and give 1e9.

    - `prior`: the odds that a hypothesis is true, before its stars are looked at.
    - `true_positive`: the utility of accepting a true hypothesis. Utilities may be in any one unit.
    - `false_positive`: the utility of accepting a false one.
    - `true_negative`: the utility of rejecting a false one.
    - `false_negative`: the utility of rejecting a true one.

    Raises `InputError` unless the prior is between 0 and 1, right answers are preferred to wrong ones, and the
    threshold is finite and above 1.
    """

    prior: float = 1e-6
    true_positive: float = 1.0
    false_positive: float = -1999.0
    true_negative: float = 1.0
    false_negative: float = -1.0

    def __post_init__(self) -> None:
        ordered = self.true_positive > self.false_negative and self.true_negative > self.false_positive
        if not (ordered and 0 < self.prior < 1 and 0 < self.log_threshold < math.inf):
            raise InputError(
                f"{self} is no basis for a decision; give a prior between 0 and 1, and utilities that prefer right "
                "answers enough to make the threshold exceed 1"
            )

    @property
    def log_threshold(self) -> float:
        """The natural logarithm of the threshold."""
        loss = self.true_negative - self.false_positive
        gain = self.true_positive - self.false_negative
        return math.log(loss / gain / self.prior)


@hot_kernel
def accepted(state: SolveState, evidence: Evidence, tiers: np.ndarray) -> bool:
    """Count `state.hypothesis`, and decide on it. If it is accepted, `state.matches` has its matches and log odds.

    The n-th hypothesis must pass the screen, and then have a Bayes factor above T max(1, n / _FREE_HYPOTHESES), where
    T is the threshold of the `Decision`.
    """
    tally = state.tally
    tally.hypotheses += 1
    score = screen_score(evidence.screen, state.frame, state.hypothesis, tiers[state.hypothesis.tier], tally)
    if score < _HIGHEST_BAR and score < _LOWEST_BAR + math.log(1 + tally.hypotheses / _BAR_HYPOTHESES):
        return False
    needed = state.log_threshold + math.log(max(tally.hypotheses / _FREE_HYPOTHESES, 1.0))
    odds = log_bayes_factor(state, evidence, tiers, _UNKNOWN_POINTING, needed)
    if odds > needed:
        state.matches.log_odds = odds
        return True
    tally.best_rejected_log_odds = max(tally.best_rejected_log_odds, odds)
    return False
