"""Forecast what an index will solve, by cutting fields from a catalog and solving them."""

from indexer.evaluation.curve import CurvePoint, solve_rate_curve
from indexer.evaluation.degradation import CLEAN, REALISTIC, Degradation
from indexer.evaluation.fields import Camera, Field, Fields, cut_fields

__all__ = [
    "CLEAN",
    "REALISTIC",
    "Camera",
    "CurvePoint",
    "Degradation",
    "Field",
    "Fields",
    "cut_fields",
    "solve_rate_curve",
]
