"""How real frames differ from their catalogs: the measurements behind the defaults of `indexer evaluate`."""

import csv
import math
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

import indexer
import solver
from benchmarks import harness
from catalogs.runs import KeyedStars
from catalogs.sky.footprint import SampledFootprint
from catalogs.sky.keys import vectors_of_keys
from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from indexer.evaluation import REALISTIC
from indexer.evaluation.field_catalog import catalog_for
from solver.wcs import frame_grid

BRIGHTEST = 30  # patterns are nearly always made from these
# A match is within the larger of these two.
MATCH_PX = 3.0
MATCH_ARCSEC = 0.5
RAYLEIGH_MEDIAN = math.sqrt(2 * math.log(2))


class Differences(NamedTuple):
    noise_px: float
    missing: float
    spurious: float
    scatter_mag: float
    distortion: float

    def cells(self) -> list[str]:
        noise, missing, spurious, scatter, distortion = self
        return [f"{noise:.2f}", f"{missing:.0%}", f"{spurious:.0%}", f"{scatter:.2f}", f"{distortion:.2%}"]


def case_index(case: dict[str, str], out: Path) -> solver.Index:
    rank = "flux" if "flux" in case["rank_column"] else "mag"
    columns = {"ra": case["ra_column"], "dec": case["dec_column"], rank: case["rank_column"]}
    recipe = {
        "name": "calibration",
        "catalog": {"path": str(harness.SHARED / case["catalog"]), "columns": columns},
        "ladder": {"diameter_arcmin": [float(case["ladder_low_arcmin"]), float(case["ladder_high_arcmin"])]},
    }
    return indexer.build(recipe, out, report=False)


def right_solution(case: dict[str, str], index: solver.Index, truth: list[dict[str, str]]) -> solver.Solution | None:
    """The published check points are good to a few pixels, so they vouch for a fit but cannot replace it."""
    size = int(case["width_px"]), int(case["height_px"])
    frame = solver.read_input(harness.SHARED / case["file"], size=size if case["source_list"] == "1" else None)
    if not (found := solver.Solver([index]).solve_image(frame, ignore_header=True)):
        return None
    rows = [
        [float(row[key]) for key in ("x", "y", "ra_deg", "dec_deg")] for row in truth if row["file"] == case["file"]
    ]
    x, y, ra, dec = np.array(rows).T
    miss = np.median(separation_rad(found.astrometry.to_sky(np.column_stack([x, y]) - 1), unit_vectors(ra, dec)))
    return found if miss < 0.01 * math.hypot(*size) * found.scale_arcsec_px * ARCSEC else None


def differences(found: solver.Solution, index: solver.Index) -> Differences:
    """Compare the brightest stars and the brightest sources, where frame and catalog overlap."""
    catalog = KeyedStars.joined(list(catalog_for(index).batches()))
    catalog = catalog.take(np.argsort(catalog.mag, kind="stable"))
    fit = found.astrometry
    stars = fit.to_pixels(vectors_of_keys(catalog.keys))
    inside = ((stars >= 0) & (stars <= [fit.width - 1, fit.height - 1])).all(axis=1)
    stars = stars[inside]
    mag = catalog.mag[inside]
    sources = found.sources_xy[SampledFootprint(catalog.keys).contains(fit.to_sky(found.sources_xy))]

    # Half of the shorter list at most, so that the end of either is not taken for missing stars.
    top = min(BRIGHTEST, len(stars) // 2, len(sources) // 2)
    radius = max(MATCH_PX, MATCH_ARCSEC / fit.scale_arcsec_px)
    to_source, _ = KDTree(sources).query(stars[:top])
    to_star, star = KDTree(stars).query(sources)
    matched = to_star <= radius
    # In the frame's band, the nth brightest matched source has the magnitude of the nth brightest matched star.
    shifts = (mag[star[matched]] - np.sort(mag[star[matched]]))[:top]
    grid = frame_grid(fit.width, fit.height, 2)
    shift_px = np.linalg.norm(fit.distortion(grid), axis=1).mean() if fit.distortion else 0
    return Differences(
        noise_px=np.median(to_star[matched][:top]) / RAYLEIGH_MEDIAN,
        missing=(to_source > radius).mean(),
        spurious=1 - matched[:top].mean(),
        scatter_mag=shifts.std(),
        distortion=shift_px / math.hypot(*grid[0]),
    )


def main() -> None:
    keep = harness.arguments(__doc__).parse_args().keep
    if not harness.SHARED.is_dir():
        sys.exit("This needs the real test data in ../shared/data.")
    cases, truth = (
        list(csv.DictReader((harness.SHARED / name).read_text().splitlines())) for name in ("cases.csv", "truth.csv")
    )
    rows = []
    measured = []
    with harness.scratch(keep) as folder:
        for number, case in enumerate(case for case in cases if case["set"] == "deep"):
            index = case_index(case, folder / f"calibration-{number}")
            names = [Path(case[key]).name.partition(".")[0] for key in ("file", "catalog")]
            if found := right_solution(case, index, truth):
                measured.append(differences(found, index))
            rows.append(names + (measured[-1].cells() if found else ["not solved", "", "", "", ""]))
    for name, rank in (("Lower quartile", 25), ("Median", 50), ("Upper quartile", 75)):
        rows.append([name, "", *Differences(*np.percentile(measured, rank, axis=0)).cells()])
    rows.append(["Default", "", *Differences(*(getattr(REALISTIC, name) for name in Differences._fields)).cells()])
    harness.print_table(["Frame", "Catalog", "Noise, px", "Missing", "Spurious", "Scatter, mag", "Distortion"], rows)


if __name__ == "__main__":
    main()
