"""Forecast what an index will solve, by cutting fields from a catalog and solving them."""

from indexer.evaluation.causes import CAUSES
from indexer.evaluation.comparison import Comparison
from indexer.evaluation.curve import CurvePoint, solve_rate_curve
from indexer.evaluation.degradation import CLEAN, DEEP, HARSH, REALISTIC, Degradation
from indexer.evaluation.depths import DepthRate
from indexer.evaluation.fields import Camera, Field, Fields, cut_fields
from indexer.evaluation.outcomes import Evaluation, Outcome
from indexer.evaluation.trials import explained, solve_fields

__all__ = [
    "CAUSES",
    "CLEAN",
    "DEEP",
    "HARSH",
    "REALISTIC",
    "Camera",
    "Comparison",
    "CurvePoint",
    "Degradation",
    "DepthRate",
    "Evaluation",
    "Field",
    "Fields",
    "Outcome",
    "cut_fields",
    "explained",
    "solve_fields",
    "solve_rate_curve",
]
