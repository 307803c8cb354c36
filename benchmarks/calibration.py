"""How real frames differ from their catalogs: the measurements behind the typical and the harsh camera."""

import math
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

import indexer
import solver
from benchmarks import harness
from benchmarks.cases import Case, deep_recipe, is_right, read_case, real_cases
from catalogs.runs import KeyedStars
from catalogs.sky.footprint import SampledFootprint
from catalogs.sky.keys import vectors_of_keys
from indexer.evaluation import HARSH, REALISTIC
from indexer.evaluation.field_catalog import catalog_for
from solver.camera.pixels import frame_grid

BRIGHTEST = 30  # patterns are nearly always made from these
# A match is within the larger of these two.
MATCH_PX = 3.0
MATCH_ARCSEC = 0.5
STRAY_PX = 1.0  # the typical noise puts one star in 250 so far off
MOST_MISSING_IN_A_STAR_FIELD = 0.25  # more are lost only where a galaxy, a nebula or a cluster's core fills the frame
RAYLEIGH_MEDIAN = math.sqrt(2 * math.log(2))


class Differences(NamedTuple):
    noise_px: float
    strays: float
    missing: float
    spurious: float
    scatter_mag: float
    distortion: float

    def cells(self) -> list[str]:
        shares = (f"{share:.0%}" for share in (self.strays, self.missing, self.spurious))
        return [f"{self.noise_px:.2f}", *shares, f"{self.scatter_mag:.2f}", f"{self.distortion:.2%}"]


def right_solution(case: Case, index: solver.Index) -> solver.Solution | None:
    """The published check points are good to a few pixels, so they vouch for a fit but cannot replace it."""
    found = solver.Solver([index]).solve_image(read_case(case), ignore_header=True)
    return found if found and is_right(case, found.pixel_to_sky) else None


def differences(found: solver.Solution, index: solver.Index, brightest: int = BRIGHTEST) -> Differences:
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
    top = min(brightest, len(stars) // 2, len(sources) // 2)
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
        strays=(to_star[matched][:top] > STRAY_PX).mean(),
        missing=(to_source > radius).mean(),
        spurious=1 - matched[:top].mean(),
        scatter_mag=shifts.std(),
        distortion=shift_px / math.hypot(*grid[0]),
    )


def main() -> None:
    keep = harness.arguments(__doc__).parse_args().keep
    if not harness.SHARED.is_dir():
        sys.exit("This needs the real test data in ../shared/data.")
    rows = []
    measured = []
    with harness.scratch(keep) as folder:
        for number, case in enumerate(real_cases(harness.SHARED, "deep")):
            index = indexer.build(deep_recipe(case), folder / f"calibration-{number}", report=False)
            names = [Path(case.row[key]).name.partition(".")[0] for key in ("file", "catalog")]
            if found := right_solution(case, index):
                measured.append(differences(found, index))
            rows.append(names + (measured[-1].cells() if found else ["not solved"]))
    of_stars = [it for it in measured if it.missing < MOST_MISSING_IN_A_STAR_FIELD]
    for name, some, rank in (
        ("Median", measured, 50),
        ("Upper quartile", measured, 75),
        ("Upper quartile, star fields", of_stars, 75),
        ("Worst, star fields", of_stars, 100),
    ):
        rows.append([name, len(some), *Differences(*np.percentile(some, rank, axis=0)).cells()])
    for name, how in (("Typical", REALISTIC), ("Harsh", HARSH)):
        rows.append([name, "", *Differences(*(getattr(how, name) for name in Differences._fields)).cells()])
    heads = ["Frame", "Catalog", "Noise, px", "Strays", "Missing", "Spurious", "Scatter, mag", "Distortion"]
    harness.print_table(heads, rows)


if __name__ == "__main__":
    main()
