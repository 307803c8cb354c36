"""The decision: how large a Bayes factor must be for a hypothesis to be accepted.

This module loads no Numba, so that a command can start to read its pictures first.
"""

import math
from dataclasses import dataclass

from catalogs.base.errors import InputError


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
                f"{self} is no basis for a decision",
                "give a prior between 0 and 1, and utilities that prefer right "
                "answers enough to make the threshold exceed 1",
            )

    @property
    def log_threshold(self) -> float:
        """The natural logarithm of the threshold."""
        loss = self.true_negative - self.false_positive
        gain = self.true_positive - self.false_negative
        return math.log(loss / gain / self.prior)
