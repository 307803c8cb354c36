"""Apply the decision to a hypothesis: the screen, and then the Bayes factor against a rising threshold."""

import math

import numpy as np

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
