"""Test a forecast against an independent catalog: Tycho-2 tiers, on fields cut from Tycho-2 and from Gaia."""

from dataclasses import replace

import numpy as np

import indexer
import solver
from benchmarks import harness
from indexer.evaluation import CLEAN, REALISTIC
from indexer.evaluation.field_catalog import EMBEDDED, catalog_for

TIERS_ARCMIN = ([30, 42], [60, 85])
WIDTHS_DIAMETERS = (1.0, 1.3, 1.6, 2.0, 2.5, 3.0, 4.0, 6.0)
GAIA_LIMIT_MAG = 10.0
# With a camera's centroids and nothing else, Gaia's fields differ from Tycho-2's in real band, epoch and completeness.
CENTROIDS_ONLY = replace(CLEAN, noise_px=REALISTIC.noise_px, blend_px=REALISTIC.blend_px)
HEADS = ["Width, °", "Forecast", "Gaia", "Gap", "Forecast, centroids only", "Gaia, centroids only", "Gap"]
HEADS += ["Forecast to V_T = 10", "Forecast at full depth", "Wrong"]


def equal_depth_mag(index: solver.Index) -> float:
    """The Tycho-2 magnitude to which there are as many stars as the embedded Gaia has."""
    own, gaia = ([stars.mag for stars in catalog_for(index, catalog).batches()] for catalog in (None, EMBEDDED))
    return round(float(np.sort(np.concatenate(own))[sum(map(len, gaia))]), 2)


def row(index: solver.Index, width_deg: float, fields: int, limit_mag: float) -> list[object]:
    runs = [
        indexer.evaluate(index, (width_deg, 0.75 * width_deg), fields, catalog=catalog, degradation=how, refine=False)
        for catalog, how in (
            (None, replace(REALISTIC, limit_mag=limit_mag)),
            (EMBEDDED, REALISTIC),
            (None, replace(CENTROIDS_ONLY, limit_mag=limit_mag)),
            (EMBEDDED, CENTROIDS_ONLY),
            (None, replace(REALISTIC, limit_mag=GAIA_LIMIT_MAG)),
            (None, REALISTIC),
        )
    ]
    rates = [100 * run.solved_fraction for run in runs]
    cells = [f"{rate:.1f}" for rate in rates]
    gaps = [f"{rates[at] - rates[at + 1]:+.1f}" for at in (0, 2)]
    return [f"{width_deg:.3g}", *cells[:2], gaps[0], *cells[2:4], gaps[1], *cells[4:], sum(run.wrong for run in runs)]


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--fields", type=int, default=500, help="for each figure")
    options = parser.parse_args()
    harness.require_peer()
    with harness.scratch(options.keep) as folder:
        for low, high in TIERS_ARCMIN:
            tiers = [{"diameter_arcmin": [low, high]}]
            recipe = {"name": "tycho", "catalog": {"path": str(harness.TYCHO)}, "tiers": tiers}
            index = indexer.build(recipe, folder / f"forecast-{low}", report=False)
            limit = equal_depth_mag(index)
            print(f"Tier {low}-{high}′: percent of {options.fields} 4:3 fields solved; forecasts to V_T = {limit}\n")
            harness.print_table(HEADS, [row(index, low / 60 * it, options.fields, limit) for it in WIDTHS_DIAMETERS])


if __name__ == "__main__":
    main()
