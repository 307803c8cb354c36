"""The decision: how large a Bayes factor must be for a hypothesis to be accepted."""

import math
from dataclasses import dataclass

from catalogs.base.errors import InputError


@dataclass(frozen=True)
class Decision:
    """The prior and utilities that set the threshold on the Bayes factor. The paper's, the defaults, give 1e9."""

    prior: float = 1e-6  # the odds that a hypothesis is true, before its stars are looked at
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
        loss, gain = self.true_negative - self.false_positive, self.true_positive - self.false_negative
        return math.log(loss / gain / self.prior)
