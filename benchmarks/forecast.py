"""Test forecasts from Tycho-2 against fields that are cut from Gaia, and against real pictures."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import indexer
import solver
from benchmarks import harness
from benchmarks.cases import is_right, read_case, real_cases
from catalogs.runs import KeyedStars
from catalogs.sky.keys import vectors_of_keys
from catalogs.sky.sphere import ARCMIN, ARCSEC
from indexer.evaluation import CLEAN, DEEP, REALISTIC, Camera, Field, Fields
from indexer.evaluation.degradation import ASSUMED_STARS
from indexer.evaluation.field_catalog import EMBEDDED, catalog_for
from indexer.evaluation.judging import judge
from indexer.evaluation.placing import footprint_of, random_frames
from solver.trial import TrialSolver

TIERS_ARCMIN = ([30, 42], [60, 85])
WIDTHS_DIAMETERS = (1.0, 1.3, 1.6, 2.0, 2.5, 3.0, 4.0, 6.0)
GAIA_LIMIT_MAG = 10.0
# With a camera's centroids and nothing else, Gaia's fields differ from Tycho-2's in real band, epoch and completeness.
CENTROIDS_ONLY = replace(CLEAN, noise_px=REALISTIC.noise_px, blend_px=REALISTIC.blend_px)
HEADS = ["Width, °", "Forecast", "Gaia", "Gap", "Forecast, centroids only", "Gaia, centroids only", "Gap"]
HEADS += ["Forecast to V_T = 10", "Default forecast", "Forecast at full depth", "Wrong"]
PATTERN_SHARES = (0.07, 0.14, 0.28, 0.56, 1.12)  # the ends of ranges of a tier's smallest diameter over a frame's side
PICTURE_FIELDS = 8  # simulated ones for each picture
PICTURE_WORK_S = 0.03
MATCH_PX = 3.0
TYCHO_COMPLETE_MAG = 11.0  # a picture that shows stars this faint may be deeper than the catalog


def equal_depth_mag(index: solver.Index) -> float:
    """The Tycho-2 magnitude to which there are as many stars as the embedded Gaia has."""
    own, gaia = ([stars.mag for stars in catalog_for(index, catalog).batches()] for catalog in (None, EMBEDDED))
    return round(float(np.sort(np.concatenate(own))[sum(map(len, gaia))]), 2)


def row(index: solver.Index, width_deg: float, fields: int, limit_mag: float) -> list[object]:
    runs = [
        indexer.evaluate(index, (width_deg, 0.75 * width_deg), fields, catalog=catalog, degradation=how, refine=False)
        for catalog, how in (
            (None, replace(REALISTIC, limit_mag=limit_mag)),
            (EMBEDDED, DEEP),
            (None, replace(CENTROIDS_ONLY, limit_mag=limit_mag)),
            (EMBEDDED, CENTROIDS_ONLY),
            (None, replace(REALISTIC, limit_mag=GAIA_LIMIT_MAG)),
            (None, REALISTIC),
            (None, DEEP),
        )
    ]
    rates = [100 * run.solved_fraction for run in runs]
    cells = [f"{rate:.1f}" for rate in rates]
    gaps = [f"{rates[at] - rates[at + 1]:+.1f}" for at in (0, 2)]
    return [f"{width_deg:.3g}", *cells[:2], gaps[0], *cells[2:4], gaps[1], *cells[4:], sum(run.wrong for run in runs)]


def against_gaia(folder: Path, fields: int) -> None:
    for low, high in TIERS_ARCMIN:
        tiers = [{"diameter_arcmin": [low, high]}]
        recipe = {"name": "tycho", "catalog": {"path": str(harness.TYCHO)}, "tiers": tiers}
        index = indexer.build(recipe, folder / f"forecast-{low}", report=False)
        limit = equal_depth_mag(index)
        print(f"Tier {low}-{high}′: percent of {fields} 4:3 fields solved; forecasts to V_T = {limit}\n")
        harness.print_table(HEADS, [row(index, low / 60 * it, fields, limit) for it in WIDTHS_DIAMETERS])


def stars_shown(found: solver.Solution, vectors: np.ndarray, mag: np.ndarray) -> float:
    """How many of a catalog's stars, which come brightest first, a picture shows before it misses half of them."""
    fit = found.astrometry
    centre, corner = fit.to_sky(np.array([fit.centre_px, (0, 0)]))
    near = np.flatnonzero(vectors @ centre > corner @ centre)
    xy = fit.to_pixels(vectors[near])
    inside = ((xy >= 0) & (xy <= [fit.width - 1, fit.height - 1])).all(axis=1)
    is_seen = KDTree(found.sources_xy).query(xy[inside])[0] < MATCH_PX
    last = int(np.argmax(np.cumsum(is_seen - 0.5)))
    return last + 1 if mag[near[inside][last]] < TYCHO_COMPLETE_MAG else np.inf


def real_field(found: solver.Solution) -> Field:
    xy = found.sources_xy
    return Field(found.astrometry, xy, np.zeros(len(xy)), np.ones(len(xy), bool), xy[:0], CLEAN)


def against_pictures(folder: Path) -> None:
    """Each tier of a ladder alone is given each picture's sources, and simulated fields of the picture's size."""
    index = solver.open_index(harness.tycho_ladder(folder))
    whole = solver.Solver(index)
    solved = ((case, whole.solve_image(read_case(case))) for case in real_cases(harness.SHARED, "wide"))
    pictures = [found for case, found in solved if found and is_right(case, found.pixel_to_sky)]
    catalog = catalog_for(index)
    stars = KeyedStars.joined(list(catalog.batches()))
    stars = stars.take(np.argsort(stars.mag, kind="stable"))
    vectors = vectors_of_keys(stars.keys)
    shown = np.array([stars_shown(found, vectors, stars.mag) for found in pictures])
    print(f"{(shown >= ASSUMED_STARS).sum()} of {len(pictures)} pictures show {ASSUMED_STARS} stars or more.\n")

    cameras = [Camera(it.astrometry.width, it.astrometry.height, it.scale_arcsec_px * ARCSEC) for it in pictures]
    axes = [random_frames([footprint_of(index)], it.half_size, PICTURE_FIELDS, seed) for seed, it in enumerate(cameras)]
    each = [camera for camera in cameras for _ in range(PICTURE_FIELDS)]
    fields = Fields(each, np.concatenate(axes), catalog, REALISTIC, seed=0)
    trials = []
    for at, (found, camera) in enumerate(zip(pictures, cameras, strict=True)):
        numbers = range(at * PICTURE_FIELDS, (at + 1) * PICTURE_FIELDS)
        kinds = [[real_field(found)], *([fields.field(it, how) for it in numbers] for how in (REALISTIC, DEEP))]
        for tier in index.tiers:
            share = tier.diameter_arcmin[0] * ARCMIN / (2 * min(camera.half_size))
            if PATTERN_SHARES[0] <= share < PATTERN_SHARES[-1]:
                alone = TrialSolver([tier], PICTURE_WORK_S)
                trials.append([shown[at], share, *(np.mean([judge(alone, it).right for it in kind]) for kind in kinds)])
    depth, share, *rates = np.array(trials).T
    rows = []
    for name, group in (("All", depth > 0), (f"Under {2 * ASSUMED_STARS} stars", depth < 2 * ASSUMED_STARS)):
        for low, high in pairwise(PATTERN_SHARES):
            chosen = group & (share >= low) & (share < high)
            rows.append(
                [name, f"{low:.0%} to {high:.0%}", chosen.sum(), *(f"{100 * it[chosen].mean():.0f}" for it in rates)]
            )
    heads = ["Pictures", "Pattern over shorter side", "Trials", "Real, % solved", "Default forecast", "At full depth"]
    harness.print_table(heads, rows)


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--only", choices=["gaia", "pictures"], help="run one of the two parts")
    parser.add_argument("--fields", type=int, default=500, help="for each figure of Gaia's part")
    options = parser.parse_args()
    harness.require_peer()
    with harness.scratch(options.keep) as folder:
        if options.only != "pictures":
            against_gaia(folder, options.fields)
        if options.only != "gaia":
            against_pictures(folder)


if __name__ == "__main__":
    main()
