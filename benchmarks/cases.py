"""The real test cases, and how a solution to one is judged."""

import csv
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from solver.inputs import Picture, SourceList, read_input


class Case(NamedTuple):
    path: Path
    row: dict[str, str]  # of cases.csv
    truth: np.ndarray  # rows of 1-based x, y, RA, Dec

    @property
    def size(self) -> tuple[int, int]:
        return int(self.row["width_px"]), int(self.row["height_px"])

    @property
    def is_list(self) -> bool:
        return self.row["source_list"] == "1"


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def real_cases(data: Path, kind: str) -> list[Case]:
    points = _rows(data / "truth.csv")
    return [
        Case(
            data / row["file"], row, np.array([list(p.values())[1:] for p in points if p["file"] == row["file"]], float)
        )
        for row in _rows(data / "cases.csv")
        if row["set"] == kind
    ]


def read_case(case: Case) -> Picture | SourceList:
    return read_input(case.path, size=case.size if case.is_list else None)


def deep_recipe(case: Case) -> dict[str, Any]:
    row = case.row
    rank = "flux" if "flux" in row["rank_column"] else "mag"
    columns = {"ra": row["ra_column"], "dec": row["dec_column"], rank: row["rank_column"]}
    return {
        "name": "deep",
        "catalog": {"path": str(case.path.parents[1] / row["catalog"]), "columns": columns},
        "ladder": {"diameter_arcmin": [float(row["ladder_low_arcmin"]), float(row["ladder_high_arcmin"])]},
    }


def misses_px(case: Case, pixel_to_sky: Callable[[np.ndarray], Any]) -> np.ndarray:
    """At the check points, in pixels of the frame's centre."""
    misses = separation_rad(unit_vectors(*pixel_to_sky(case.truth[:, :2] - 1)), unit_vectors(*case.truth[:, 2:].T))
    return misses / (float(case.row["arcsec_per_px"]) * ARCSEC)


def is_right(case: Case, pixel_to_sky: Callable[[np.ndarray], Any]) -> bool:
    """Whether the median miss at the check points is under 1% of the diagonal. Without a truth, nothing is right."""
    return bool(len(case.truth) and np.median(misses_px(case, pixel_to_sky)) < 0.01 * math.hypot(*case.size))
