"""Test forecasts against real pixels: windows of real frames, against full and lean indices of independent catalogs."""

import math
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import indexer
import solver
from benchmarks import harness
from benchmarks.calibration import differences, right_solution
from benchmarks.cases import Case, deep_recipe, read_case, real_cases
from catalogs.base.threads import on_threads
from catalogs.sky.sphere import ARCSEC, normalised
from indexer.evaluation import DEEP, HARSH, Camera, Degradation, Field, Fields
from indexer.evaluation.field_catalog import catalog_for
from indexer.evaluation.judging import judge
from indexer.evaluation.placing import footprint_of, frames_inside
from indexer.tuning.ladder import papers_tiers
from indexer.tuning.shapes import first_tier
from solver.inputs import Picture, picture_from_array
from solver.rankings import InputRankings
from solver.trial import TrialSolver

WINDOWS = 100
STARS_PER_WINDOW = 45  # of those that the whole frame matches, which is enough for a lean index
WIDEST_SHARE = 0.9  # of the frame's shorter side
WIDEST_DEG = 15  # and a frame's: in a wider one, a window off the axis is stretched
WORK_S = 0.1
NOT_INDEPENDENT = "sdss_photoobj"  # measured on the frame itself
INDICES = ("Full", "Lean", "Half as lean")
CAMERAS = ("real", "typical", "own", "harsh")


def windows_of(found: solver.Solution, picture: Picture, index: solver.Index) -> tuple[Camera, list[Any]] | None:
    """The axes and the detected sources of squares at random places. None if too few fit, or lie on the catalog."""
    fit = found.astrometry
    side = round(math.sqrt(STARS_PER_WINDOW * found.coverage * fit.width * fit.height / found.matches))
    if side > WIDEST_SHARE * min(fit.width, fit.height):
        return None
    camera = Camera(side, side, fit.scale_arcsec_px * ARCSEC)
    footprint = footprint_of(index)
    windows = []
    for x, y in np.random.default_rng(0).integers(0, [fit.width - side, fit.height - side], (20 * WINDOWS, 2)):
        across, up, centre = fit.to_sky(np.array([[x + 1, y], [x, y + 1], [x, y]]) + (side - 1) / 2)
        across = normalised(across - centre)
        axes = np.array([across, normalised(up - centre - across * ((up - centre) @ across)), centre])
        if len(frames_inside(footprint, axes[None], camera.half_size)):
            pixels = picture_from_array(picture.pixels[y : y + side, x : x + side])
            windows.append((axes, InputRankings(pixels).best_xy))
        if len(windows) == WINDOWS:
            return camera, windows
    return None


def field_sets(found: solver.Solution, index: solver.Index, camera: Camera, windows: list[Any]) -> list[list[Field]]:
    """The real windows, and then simulated ones at the same places, in the order of CAMERAS."""
    axes, sources = zip(*windows, strict=True)
    deepest = Degradation(sources=1000, scatter_mag=2)
    fields = Fields([camera] * WINDOWS, np.array(axes), catalog_for(index), deepest, seed=0)
    # A window's stars are fainter than the whole frame's brightest, so the differences are measured as deep as they go.
    differ = differences(found, index, brightest=found.matches)._replace(distortion=0)
    measured = Degradation(**differ._asdict(), past_catalog=True)
    own = [replace(measured, sources=int(np.clip(len(xy), 1, DEEP.most_sources))) for xy in sources]
    real = [replace(field, xy=xy) for field, xy in zip(fields, sources, strict=True)]
    cameras = ([DEEP] * WINDOWS, own, [HARSH] * WINDOWS)
    return [real, *([fields.field(*each) for each in enumerate(hows)] for hows in cameras)]


def indices_of(recipe: dict[str, Any], camera: Camera, turn: int, folder: Path) -> Iterator[solver.Index]:
    """The paper's settings, the tier that tuning starts from, and half of that. Each `turn` has other cells."""
    lean = first_tier(camera, 4)
    for at, tiers in enumerate((papers_tiers(camera, camera)[-3:], [lean], [first_tier(camera, 4, share=0.5)])):
        moved = [tier.model_dump() | {"nside": tier.cell_nside + turn} for tier in tiers]
        yield indexer.build(recipe | {"ladder": None, "tiers": moved}, folder / f"window-{at}", report=False)


def rates_of(case: Case, recipe: dict[str, Any], index: solver.Index, folder: Path) -> np.ndarray | None:
    """The share solved, for each of INDICES and each of CAMERAS."""
    picture = read_case(case)
    found = right_solution(case, index) if isinstance(picture, Picture) else None
    if not found or not (cut := windows_of(found, picture, index)):
        return None
    cone = {"ra": found.ra_deg, "dec": found.dec_deg, "radius_deg": max(case.size) * found.scale_arcsec_px / 3600}
    sets = field_sets(found, index, *cut)
    rates = np.zeros((len(INDICES), len(CAMERAS)))
    for turn in range(2):
        for at, built in enumerate(indices_of(recipe | {"curate": {"region": {"cone": cone}}}, cut[0], turn, folder)):
            judge_field = partial(judge, TrialSolver(built.tiers, WORK_S))
            for column, fields in enumerate(sets):
                judged = list(on_threads(judge_field, zip(fields), 2, ahead=math.inf))
                assert column or not any(it.wrong for it in judged), f"a window of {case.path.name} is solved wrongly"
                rates[at, column] += np.mean([it.right for it in judged]) / 2
    return rates


def print_rates(title: str, rates: dict[str, np.ndarray | None]) -> None:
    measured = {name: values for name, values in rates.items() if values is not None}
    measured |= {"Mean": np.mean(list(measured.values()), axis=0), "Median": np.median(list(measured.values()), axis=0)}
    rows = [[name, *(" / ".join(f"{100 * it:.0f}" for it in row) for row in each)] for name, each in measured.items()]
    harness.print_table([f"{title}: % solved, {' / '.join(CAMERAS)}", *INDICES], rows)


def main() -> None:
    keep = harness.arguments(__doc__).parse_args().keep
    if not harness.SHARED.is_dir():
        sys.exit("This needs the real test data in ../shared/data.")
    with harness.scratch(keep) as folder:
        rates = {}
        for case in real_cases(harness.SHARED, "deep"):
            if NOT_INDEPENDENT not in case.row["catalog"] and not case.is_list:
                index = indexer.build(deep_recipe(case), folder / "deep", report=False)
                rates[f"{case.path.name}, {Path(case.row['catalog']).name}"] = rates_of(
                    case, deep_recipe(case), index, folder
                )
        print_rates("Survey frames", rates)

        tycho = solver.open_index(harness.tycho_ladder(folder))
        recipe = {"name": "tycho", "catalog": {"path": str(harness.TYCHO)}}
        narrow = (it for it in real_cases(harness.SHARED, "wide") if not it.is_list)
        cases = [it for it in narrow if max(it.size) * float(it.row["arcsec_per_px"]) < 3600 * WIDEST_DEG]
        print_rates("Photographs", {case.path.name: rates_of(case, recipe, tycho, folder) for case in cases})


if __name__ == "__main__":
    main()
