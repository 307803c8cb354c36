"""Solve simulated Hubble and Webb exposures with few stars, and give the same source lists to STScI's tweakwcs."""

import logging
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import indexer
import solver
from benchmarks import harness
from catalogs.sky.sphere import ra_dec_deg, separation_rad
from solver.detect import rankings
from tests import exposures
from tests.skies import write_stars

COSMIC_RAYS = 4000
PEER_RADIUS_ARCSEC = 3.0
PEER_FIELD_RAD = np.radians(4 / 60)
# The peer's settings: the tolerance of a match in pixels, and how many of each detector's sources it is given.
PEER_SETTINGS = {"defaults": (1.0, None), "2 px, brightest 200": (2.0, 200)}

Rows = Sequence[np.ndarray]  # for each detector, the x and y of its sources in their order
Found = Sequence[Any] | None  # an astropy WCS for each detector


class Case(NamedTuple):
    name: str
    camera: Callable[[], list[exposures.Chip]]
    per_arcmin2: float
    stars: tuple[int, int]
    pointing_error_arcsec: float | None
    limit_px: float


CASES = [
    Case("ACS, 6 to 10 stars", exposures.acs, 0.7, (6, 10), 3.0, 0.5),
    Case("ACS, 24 stars, no pointing error", exposures.acs, 2.1, (24, 24), None, 0.2),
    Case("Like NIRCam, 6 to 10 stars", exposures.nircam, 0.9, (6, 10), 3.0, 0.5),
]


def sky_solver(stars: dict[str, np.ndarray], out: Path) -> solver.Solver:
    if not out.exists():
        indexer.build("hst_gaia", out, catalog=write_stars(out.with_suffix(".parquet"), stars), report=False)
    return solver.Solver([out])


def ours(sky: solver.Solver, case: Case, detectors: Any) -> Found:
    results = sky.solve_exposure(detectors, pointing_error_arcsec=case.pointing_error_arcsec)
    return [result.wcs for result in results] if all(results) else None


def peers(stars: np.ndarray, chips: list[exposures.Chip], rows: Rows, tolerance_px: float, most: int | None) -> Found:
    """Fit a shift and a roll to all the detectors as one group. `stars` are unit vectors at the exposure's date."""
    from astropy.table import Table
    from tweakwcs import FITSWCSCorrector, XYXYMatch, align_wcs

    correctors = []
    for chip, xy in zip(chips, rows, strict=True):
        wcs = exposures.wcs_of(chip.header)
        wcs.pixel_shape = (chip.width, chip.height)
        catalog = Table(xy[:most, :2], names=["x", "y"])
        correctors.append(FITSWCSCorrector(wcs, meta={"catalog": catalog, "group_id": 1}))
    near = stars[separation_rad(stars, exposures.centre_of(chips)) < PEER_FIELD_RAD]
    scale_arcsec_px = 3600 * abs(np.linalg.det(correctors[0].wcs.wcs.cd)) ** 0.5
    match = XYXYMatch(searchrad=PEER_RADIUS_ARCSEC / scale_arcsec_px, tolerance=tolerance_px)
    with warnings.catch_warnings(action="ignore"):
        try:
            align_wcs(correctors, Table(ra_dec_deg(near), names=["RA", "DEC"]), match=match, fitgeom="rshift")
        except Exception:  # it refuses some lists with an error
            return None
    fitted = all(it.meta["fit_info"]["status"] == "SUCCESS" for it in correctors)
    return [it.wcs for it in correctors] if fitted else None


def runs(sky: solver.Solver, case: Case, shot: exposures.Exposure, stars: np.ndarray, file: Path, rng: Any) -> dict:
    """Each way to solve one exposure, by its input and its solver."""
    exposures.exposure_hdus(shot, COSMIC_RAYS, rng).writeto(file, overwrite=True)
    lists = {
        "Our sources": [next(rankings(picture, cosmic_rays=True)).xy for picture in solver.read_exposure(file)],
        "With cosmic rays": exposures.source_rows(shot, COSMIC_RAYS, rng),
    }
    found = {("Pixels", "sky-indexer"): partial(ours, sky, case, file)}
    for name, rows in lists.items():
        found[name, "sky-indexer"] = partial(ours, sky, case, exposures.source_lists(shot.claimed, rows))
        for label, settings in PEER_SETTINGS.items():
            found[name, f"tweakwcs, {label}"] = partial(peers, stars, shot.claimed, rows, *settings)
    return found


def case_rows(case: Case, count: int, folder: Path) -> list[list[object]]:
    stars = exposures.sparse_sky(case.per_arcmin2)
    sky = sky_solver(stars, folder / f"sky-{case.per_arcmin2}")
    moved = exposures.positions_at(stars, exposures.EPOCH)
    rng = np.random.default_rng(CASES.index(case))
    outcomes: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for _ in range(count):
        shot = exposures.exposure(case.camera(), stars, case.stars, rng)
        for name, run in runs(sky, case, shot, moved, folder / "exposure.fits", rng).items():
            started = time.perf_counter()
            found = run()
            seconds = time.perf_counter() - started
            miss_px = max(map(exposures.miss_px, found, shot.true)) if found else np.nan
            outcomes.setdefault(name, []).append((miss_px, seconds))
    rows: list[list[object]] = []
    for name, pairs in outcomes.items():
        misses, times = np.array(pairs).T
        good = misses[misses < case.limit_px]
        accuracy = f"{np.median(good):.3f} px" if len(good) else ""
        rows.append(
            [case.name, *name, len(good), np.sum(misses >= case.limit_px), accuracy, f"{np.median(times):.2f} s"]
        )
    return rows


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--exposures", type=int, default=100, help="of each kind")
    options = parser.parse_args()
    logging.disable(logging.CRITICAL)
    with harness.scratch(options.keep) as folder:
        for case in CASES:
            heads = [
                "Exposures",
                "Input",
                "Solver",
                f"Within {case.limit_px} px",
                "Beyond",
                "Median worst miss",
                "Time",
            ]
            harness.print_table(heads, case_rows(case, options.exposures, folder))


if __name__ == "__main__":
    main()
