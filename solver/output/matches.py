"""The matched stars as a table."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from catalogs.base.files import replacing
from catalogs.sky.keys import keys_of_vectors
from catalogs.sky.sphere import ARCSEC, ra_dec_deg, separation_rad, unit_vectors
from solver.index.reader import Tier
from solver.results import Solution


def match_table(solution: Solution, tiers: Sequence[Tier]) -> dict[str, list]:
    """Columns: catalog id, 0-based x and y, the star's position and magnitude, and the residual."""
    matched = solution.matched
    keys = keys_of_vectors(matched.vectors)
    ids = [""] * len(keys)
    mags = [float("nan")] * len(keys)
    # The tier that matched comes last, so that its id and magnitude are the ones kept.
    for tier in sorted((tier for tier in tiers if tier.stars), key=lambda tier: tier is solution.matched_tier):
        stars = np.searchsorted(tier.arrays["keys"], keys).clip(max=tier.stars - 1)
        rows = np.flatnonzero(tier.arrays["keys"][stars] == keys)
        for row, name, mag in zip(rows, tier.ids(stars[rows]).tolist(), tier.magnitudes(stars[rows]), strict=True):
            ids[row] = name.decode(errors="replace") if isinstance(name, bytes) else str(name)
            mags[row] = round(float(mag), 3)
    ra, dec = ra_dec_deg(matched.vectors)
    residuals = separation_rad(solution.astrometry.to_sky(matched.xy), unit_vectors(ra, dec)) / ARCSEC
    x, y = matched.xy.T
    return {
        "id": ids,
        "x": x.tolist(),
        "y": y.tolist(),
        "ra_deg": ra.tolist(),
        "dec_deg": dec.tolist(),
        "mag": mags,
        "residual_arcsec": residuals.round(5).tolist(),
    }


def write_matches(solution: Solution, tiers: Sequence[Tier], path: Path) -> None:
    """Write CSV, with 1-based pixels like every source list on disk."""
    table = match_table(solution, tiers)
    table |= {axis: [round(value + 1, 4) for value in table[axis]] for axis in "xy"}
    table |= {axis: [round(value, 8) for value in table[axis]] for axis in ("ra_deg", "dec_deg")}
    table["stars"] = ["simulated" if solution.simulated else "real"] * solution.matches
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(table), *zip(*table.values(), strict=True)])
