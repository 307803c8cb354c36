"""Search for the recipe that solves a camera's fields in the fewest bytes."""

from indexer.tuning.chart import plot_tuning
from indexer.tuning.results import Score, SizeRate, Tuning
from indexer.tuning.tuner import tune

__all__ = ["Score", "SizeRate", "Tuning", "plot_tuning", "tune"]
