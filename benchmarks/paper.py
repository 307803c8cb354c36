"""The experiments of Lang et al. (2010) on simulated stars, beside the paper's figures for real fields."""

import argparse
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

import indexer
import solver
from benchmarks import harness
from catalogs.base.progress import Progress
from indexer.evaluation import (
    CAUSES,
    DEEP,
    HARSH,
    Camera,
    Field,
    Fields,
    Outcome,
    cut_fields,
    explained,
    solve_fields,
)
from indexer.evaluation.rates import wilson_interval

SDSS_DEG = (2048 * 0.396 / 3600, 1489 * 0.396 / 3600)
TIER = {"nside": 880, "diameter_arcmin": [4, 5.6]}
SKY_LIMIT_MAG, PATCH_LIMIT_MAG = 19.5, 21.0
CENTRE = {"ra": 188, "dec": 14.45}
# Scatter against the index's band: the spread of band minus r among the 100 brightest objects of SDSS field 94-1-12,
# in quadrature with the default. The paper's figure is its final percentage.
BANDS = {"u": (0.93, 99.84), "g": (0.63, 99.96), "r": (0.0, 99.97), "i": (0.34, 99.96), "z": (0.55, 99.96)}
ULTRAVIOLET = replace(DEEP, scatter_mag=1.6)  # GALEX against USNO-B in `benchmarks.calibration`


class _Quiet(Progress):
    def notice(self, text: str) -> None:
        """Every table says that the stars are simulated, so each build need not."""


class Skies:
    """The simulated catalogs and indices that experiments share, each made when it is first needed."""

    def __init__(self, folder: Path, options: argparse.Namespace) -> None:
        self.folder, self.options, self.quick = folder, options, options.quick
        self.patch_radius_deg = 1.5 if self.quick else 3.0
        self.on_patch = f"simulated, a patch of {math.pi * self.patch_radius_deg**2:.0f} square degrees"

    def count(self, full: int) -> int:
        return max(full // 10, 30) if self.quick else full

    def cone(self, name: str, radius_deg: float, limit_mag: float) -> Path:
        region = {"cone": CENTRE | {"radius_deg": radius_deg}}
        return harness.simulated(self.folder / f"{name}-{radius_deg:g}", region=region, limit_mag=limit_mag)

    def built(self, catalog: Path, **recipe: Any) -> solver.Index:
        """An index that lasts until the next is built from the same catalog."""
        recipe |= {"name": "simulated", "catalog": {"path": str(catalog)}}
        return indexer.build(recipe, self.folder / f"index-{catalog.name}", report=False, progress=_Quiet())

    def variant(self, **changes: Any) -> solver.Index:
        return self.built(self.patch, tiers=[TIER | changes])

    @cached_property
    def patch(self) -> Path:
        return self.cone("patch", self.patch_radius_deg, PATCH_LIMIT_MAG)

    @cached_property
    def patch_fields(self) -> Fields:
        return cut_fields(self.variant(), SDSS_DEG, self.count(2000), degradation=DEEP)

    @cached_property
    def sky(self) -> solver.Index:
        if self.options.all_sky:
            index = solver.open_index(self.options.all_sky)
            if not index.simulated:
                raise SystemExit(f"{index.path} holds real stars; --all-sky takes a simulated index")
            return index
        if self.quick:
            return self.built(self.cone("sky", 4, SKY_LIMIT_MAG), tiers=[TIER])
        return self.built(harness.simulated(self.folder / "all-sky", limit_mag=SKY_LIMIT_MAG), tiers=[TIER])

    @property
    def on_sky(self) -> str:
        return f"simulated, an index of {sum(tier.patterns for tier in self.sky.tiers):,} quads"

    @cached_property
    def sky_fields(self) -> Fields:
        return cut_fields(
            self.sky, SDSS_DEG, self.count(self.options.fields), catalog=self.options.catalog, degradation=DEEP
        )


def run(index: solver.Index, fields: Sequence[Field], timeout_s: float = 1.0, **hints: Any) -> list[Outcome]:
    """Solve as far as the first fit, as the paper does. Without other hints the scale is known to 1.25%."""
    sky = solver.Solver([index])

    def attempt(field: Field) -> solver.Solution | solver.Failure:
        given = hints or {"scale_arcsec_px": field.scale_hint}
        return sky.solve(field.xy, field.width, field.height, timeout_s=timeout_s, refine=False, **given)

    return solve_fields(attempt, fields)


def rate(outcomes: list[Outcome], within_s: float = math.inf) -> str:
    return f"{np.mean([not it.cause and it.cpu_s <= within_s for it in outcomes]):.2%}"


SUMMARY = ["Fields", "Solved", "Wrong", "Median CPU, ms", "Mean CPU, ms"]


def summary(outcomes: list[Outcome]) -> list[object]:
    """The cells under SUMMARY. Times include the failures."""
    times, wrong = [1000 * it.cpu_s for it in outcomes], sum(it.cause == "wrong" for it in outcomes)
    return [f"{len(outcomes):,}", rate(outcomes), wrong, f"{np.median(times):.3g}", f"{np.mean(times):.3g}"]


def table(title: str, sky: str, heads: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(f"### {title} ({sky})\n")
    harness.print_table(heads, rows)


def crop(fields: Fields, arcmin: float, count: int) -> list[Field]:
    side = round(60 * arcmin / 0.396)
    camera = Camera(side, side, fields.cameras[0].scale_rad_px)
    return [fields.field(number, camera=camera) for number in range(min(count, len(fields)))]


def first_tiers(outcomes: list[Outcome], index: solver.Index) -> list[list[object]]:
    wins = Counter(it.tier for it in outcomes if not it.cause)
    return [[tier.label, f"{wins[tier.label] / len(outcomes):.1%}"] for tier in index.tiers]


def time(skies: Skies) -> None:
    fields = skies.sky_fields
    outcomes = explained(solver.Solver([skies.sky]), fields, run(skies.sky, fields, timeout_s=10))
    paper = {0.001: "", 0.01: "", 0.1: "94.87%", 1: "99.78%", 10: "99.97%"}
    rows = [[f"{limit:g} s", rate(outcomes, limit), figure] for limit, figure in paper.items()]
    table("Solve rate against CPU time", skies.on_sky, ["CPU time", "Solved", "Paper, real fields"], rows)
    failures = [it for it in outcomes if it.cause]
    low, high = wilson_interval(len(outcomes) - len(failures), len(outcomes))
    harness.print_table([*SUMMARY, "95% interval"], [[*summary(outcomes), f"{low:.2%} to {high:.2%}"]])
    if failures:
        rows = [[it.field, f"{it.ra_deg:.4f}", f"{it.dec_deg:+.4f}", CAUSES[str(it.cause)]] for it in failures[:20]]
        harness.print_table(["Failed field", "RA", "Dec", "Cause"], rows)


def bands(skies: Skies) -> None:
    rows, numbers = [], range(min(skies.count(2000), len(skies.sky_fields)))
    for band, (colour_mag, paper) in BANDS.items():
        how = replace(DEEP, scatter_mag=math.hypot(DEEP.scatter_mag, colour_mag))
        outcomes = run(skies.sky, [skies.sky_fields.field(number, how) for number in numbers])
        rows.append([band, f"{how.scatter_mag:.2f}", *summary(outcomes), f"{paper}%"])
    table("Bandpass", skies.on_sky, ["Band", "Scatter, mag", *SUMMARY, "Paper, real fields"], rows)


def crops(skies: Skies) -> None:
    rows = [
        [f"{side}′", *summary(run(skies.sky, crop(skies.sky_fields, side, skies.count(count)), 0.5)), f"{paper}%"]
        for side, count, paper in ((9, 2000, 99.88), (8, 1000, 99.52), (7, 1000, 86.53), (6, 500, 24.75))
    ]
    table("Cropped fields", skies.on_sky, ["Side", *SUMMARY, "Paper, real fields"], rows)


def hints(skies: Skies) -> None:
    tiers = [{"diameter_arcmin": [2, 2.8], "stars_per_cell": 6, "passes": 9, "max_reuse": 5}]
    tiers += [{"diameter_arcmin": ends} for ends in pairwise([2.8, 4, 5.6, 8, 11, 16, 22, 30])]
    ladder = skies.built(skies.patch, tiers=tiers)
    width, count = SDSS_DEG[0], skies.count(1000)
    choices = {
        "±1.25%": (0.9875 * width, 1.0125 * width),
        "±10%": (0.9 * width, 1.1 * width),
        "a factor of 2": (width / 2, 2 * width),
        "8′ or wider": (8 / 60, 180),
        "none": None,
    }
    heads = ["Hint on the width", *SUMMARY]
    on_sky, on_patch = skies.sky_fields[:count], cut_fields(ladder, SDSS_DEG, count, degradation=DEEP)[:]
    rows = [[name, *summary(run(skies.sky, on_sky, fov_deg=bounds))] for name, bounds in choices.items()]
    table("Scale hints, one tier", skies.on_sky, heads, rows)
    runs = {name: run(ladder, on_patch, fov_deg=bounds) for name, bounds in choices.items()}
    table("Scale hints, tiers in lock-step", skies.on_patch, heads, [[name, *summary(runs[name])] for name in runs])
    print("The paper: hints change the time and not the rate, and every tier that fits is first for some fields.\n")
    table("First tier to solve, no hint", skies.on_patch, ["Tier", "Fields"], first_tiers(runs["none"], ladder))


def density(skies: Skies) -> None:
    fields, rows = skies.patch_fields[:], []
    harsh = [skies.patch_fields.field(number, HARSH) for number in range(len(fields))]
    for passes, paper in ((16, 99.96), (9, 99.95), (4, 99.79), (3, 99.65), (2, 97.92)):
        # The cap on reuse keeps its ratio to the passes, or else all of a cell's few quads would share their stars.
        index = skies.variant(passes=passes, max_reuse=math.ceil(passes / 2))
        rows.append([passes, *summary(run(index, fields, 0.5)), rate(run(index, harsh, 0.5)), f"{paper}%"])
    table("Quads per cell", skies.on_patch, ["Quads per cell", *SUMMARY, "Harsh", "Paper, real fields"], rows)


def shapes(skies: Skies) -> None:
    fields = skies.patch_fields[: skies.count(1000)]
    rows = [
        [name, *summary(run(skies.variant(stars_per_pattern=size), fields)), f"{paper}%"]
        for name, size, paper in (("Triangles", 3, 99.97), ("Quads", 4, 99.33), ("Quints", 5, 96.25))
    ]
    table("Stars a pattern", skies.on_patch, ["Pattern", *SUMMARY, "Paper, real fields"], rows)
    print("A patch has far fewer chance matches than the whole sky, which favours triangles most.\n")


def small(skies: Skies) -> None:
    choices: list[dict[str, Any]] = [{}, {"compact_passes": 4}, {"compact_passes": 8}, {"compact_passes": 16}]
    choices += [{"diameter_arcmin": [2.8, 5.6], "compact_passes": 8}, {"diameter_arcmin": [2.8, 4]}]
    sets = [skies.patch_fields[:], *(crop(skies.patch_fields, side, skies.count(1000)) for side in (7, 6))]
    rows: list[list[object]] = []
    for changes in choices:
        index = skies.variant(**changes)
        runs = [run(index, fields, 0.2) for fields in sets]
        name = ", ".join(f"`{key}: {value}`" for key, value in changes.items()) or "The paper's recipe"
        wrong = sum(it.cause == "wrong" for outcomes in runs for it in outcomes)
        rows.append([name, f"{index.tiers[0].entry['bytes'] / 1e6:.2f}", *map(rate, runs), wrong])
    rows.append(["Paper, real fields", "", "99.97%", "86.53%", "24.75%", 0])
    table(
        "Small fields for the same bytes", skies.on_patch, ["nside 880", "MB", "13′ x 10′", "7′", "6′", "Wrong"], rows
    )


def _round(field: Field) -> Field:
    inside = np.hypot(*(field.xy - field.truth.centre_px).T) <= field.width / 2
    return replace(field, xy=field.xy[inside], mag=field.mag[inside], real=field.real[inside])


def galex(skies: Skies) -> None:
    radius_deg = 5 if skies.quick else 20
    tiers = [{"diameter_arcmin": ends} for ends in pairwise([11, 16, 22, 30, 42, 60])]
    index = skies.built(skies.cone("galex", radius_deg, 17), tiers=tiers)
    fields = cut_fields(index, (1.24, 1.24), skies.count(2000), degradation=ULTRAVIOLET, pixels=2976)
    outcomes = run(index, list(map(_round, fields)), fov_deg=(1, 2))
    sky = f"simulated, a cone of radius {radius_deg}°"
    table("Round GALEX-sized fields", sky, [*SUMMARY, "Paper, real fields"], [[*summary(outcomes), "99.74%"]])
    harness.print_table(["First tier to solve", "Fields"], first_tiers(outcomes, index))


def hst(skies: Skies) -> None:
    # The same seed gives the same stars at any depth, so the frames show the index's stars among fainter ones.
    half = 0.4 if skies.quick else 1.0
    box = {"ra": [215 - half / 0.606, 215 + half / 0.606], "dec": [52.7 - half, 52.7 + half]}
    deep = harness.simulated(skies.folder / f"aegis-{half:g}", region={"box": box}, limit_mag=25)
    index = skies.built(deep, curate={"magnitude": [15, 22.2]}, tiers=[{"diameter_arcmin": [0.5, 2]}])
    fields = cut_fields(index, (0.05, 0.05), skies.count(1000), catalog=deep, degradation=DEEP, pixels=600)
    row = [*summary(run(index, fields)), "100% of 191, mean 300 ms"]
    table("HST-sized fields, 3′", f"simulated, {2 * half:g}° square", [*SUMMARY, "Paper, real fields"], [row])


EXPERIMENTS = {it.__name__: it for it in (time, bands, crops, hints, density, shapes, small, galex, hst)}


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}; default: all")
    parser.add_argument("--all-sky", type=Path, metavar="INDEX", help="a simulated all-sky index; default: build one")
    parser.add_argument("--catalog", type=Path, help="that index's catalog, if it has moved")
    parser.add_argument("--fields", type=int, default=20_000, help="for the solve rate against time")
    parser.add_argument("--quick", action="store_true", help="a tenth of the fields, on small patches")
    options = parser.parse_args()
    if unknown := set(options.experiments) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {unknown.pop()}; choose from {', '.join(EXPERIMENTS)}")
    with harness.scratch(options.keep) as folder:
        skies = Skies(folder, options)
        for name in options.experiments or EXPERIMENTS:
            EXPERIMENTS[name](skies)


if __name__ == "__main__":
    main()
