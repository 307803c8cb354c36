"""Tune recipes, build them, and hold them to their promise on other catalogs, real pictures and a simulated sky."""

import json
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import indexer
import solver
from benchmarks import harness
from benchmarks.all_sky import SDSS_FRAME_DEG
from benchmarks.cases import Case, deep_recipe, is_right, read_case, real_cases
from catalogs.base.wording import size_text
from indexer.evaluation import DEEP, HARSH

U_BAND = replace(DEEP, scatter_mag=1.06)
SDSS_RECIPES = ("sdss_lean", "sdss_4-5.6arcmin")
SHIFTS = range(-10, 10)  # of nside, which move the cells and change the size by 2% at most


def tier_bytes(index: solver.Index) -> int:
    return sum(tier.entry["bytes"] for tier in index.tiers)


def tuned(folder: Path, name: str, catalog: Path, *options: object) -> tuple[dict[str, Any], solver.Index]:
    """Tune as a whole process, and build the result."""
    given, out = folder / "given.yaml", folder / f"{name}.yaml"
    given.write_text(json.dumps({"name": name, "catalog": {"path": str(catalog)}}))
    usage = harness.timed([*harness.INDEXER, "tune", given, "--out", out, "--force", "--json", *options])
    record = json.loads(usage.output)
    index = indexer.build(out, folder / name, report=False)
    print(record["recipe_yaml"])
    print(f"Tuning took {usage.wall_s:.0f} s and {size_text(usage.memory_bytes)} of memory.")
    print(f"It estimated {size_text(record['bytes'])}, and the build has {size_text(tier_bytes(index))}.\n", flush=True)
    return record, index


def verdict(sky: solver.Solver, case: Case, timeout_s: float = 15) -> str:
    result = sky.solve_image(read_case(case), ignore_header=True, timeout_s=timeout_s)
    return "unsolved" if not result else "right" if is_right(case, result.pixel_to_sky) else "WRONG"


def camera(folder: Path) -> None:
    fov = (3.5, 2.5)
    _, lean = tuned(folder, "camera", harness.TYCHO, "--fov", *fov)
    planned = indexer.build(indexer.plan(fov_deg=fov, catalog=harness.TYCHO).recipe, folder / "planned", report=False)
    print(indexer.compare([lean, planned], fov, 5000, catalog="gaia-bright", degradation=DEEP), "\n")
    print(
        indexer.evaluate(lean, fov, 2000, catalog="gaia-bright", degradation=DEEP, scale_hint=False, refine=False), "\n"
    )
    print(indexer.evaluate(lean, fov, 5000, degradation=HARSH, seed=1), "\n")


def ladder(folder: Path) -> None:
    full = solver.Index(harness.tycho_ladder(folder))
    options = ("--fov", 0.5, 0.375, "--up-to", 100, "--max-size", tier_bytes(full) // 3)
    _, lean = tuned(folder, "ladder", harness.TYCHO, *options)
    sky = solver.Solver([lean])
    wide = {case.path.name: verdict(sky, case) for case in real_cases(harness.SHARED, "wide")}
    starless = [verdict(sky, case) for case in real_cases(harness.SHARED, "nosky")]
    print(f"{tier_bytes(lean) / tier_bytes(full):.3f} of the full ladder's {size_text(tier_bytes(full))}.")
    print(f"{list(wide.values()).count('right')} of {len(wide)} pictures are right.")
    print(f"The others: { {name: word for name, word in wide.items() if word != 'right'} }")
    print(f"{starless.count('unsolved')} of {len(starless)} pictures without stars stay unsolved.\n")


def sdss(folder: Path) -> None:
    lean, papers = (indexer.build(name, folder / name, report=False) for name in SDSS_RECIPES)
    print(f"{tier_bytes(lean) / tier_bytes(papers):.3f} of the paper's bytes.")
    print(indexer.evaluate(lean, SDSS_FRAME_DEG, 100_000, degradation=U_BAND, seed=1, refine=False).headline)
    print(indexer.evaluate(lean, SDSS_FRAME_DEG, 10_000, degradation=U_BAND, seed=2).headline, "(refined)\n")
    rows = []
    for case in (it for it in real_cases(harness.SHARED, "deep") if it.path.name.startswith("sdss")):
        rows.append([case.path.name, Path(case.row["catalog"]).name])
        frame = read_case(case)
        for name in SDSS_RECIPES:
            (tier,) = indexer.load_recipe(name).as_json()["tiers"]
            right = {}
            for shift in SHIFTS:
                recipe = deep_recipe(case) | {"ladder": None, "tiers": [tier | {"nside": tier["nside"] + shift}]}
                sky = solver.Solver([indexer.build(recipe, folder / "frame", report=False)])
                result = sky.solve_image(frame, ignore_header=True, timeout_s=2 if shift else 15)
                right[shift] = bool(result and is_right(case, result.pixel_to_sky))
            rows[-1].append(f"{'right' if right[0] else 'not solved'}; {sum(right.values())} of {len(SHIFTS)}")
    harness.print_table(["Frame", "Catalog", *(f"{name}; with other cells" for name in SDSS_RECIPES)], rows)


def survey(folder: Path) -> None:
    """212 million simulated rows, and 15 GB of disk."""
    sky = harness.simulated(folder / "whole-sky")
    record, index = tuned(folder, "survey", sky, "--fov", *SDSS_FRAME_DEG)
    print("Forecast CPU seconds:", record["sizes"][0]["cpu_s"])
    print(indexer.evaluate(index, SDSS_FRAME_DEG, 10_000, degradation=HARSH, refine=False), "\n")
    shutil.rmtree(index.path)
    lean = indexer.build("sdss_lean", folder / "whole-lean", catalog=sky, report=False)
    print(f"sdss_lean: {size_text(tier_bytes(lean))}")
    print(indexer.evaluate(lean, SDSS_FRAME_DEG, 50_000, degradation=U_BAND, refine=False), "\n")
    shutil.rmtree(lean.path)


PARTS = {it.__name__: it for it in (camera, ladder, sdss, survey)}


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    harness.require_peer()
    with harness.scratch(options.keep) as folder:
        for name in options.parts or PARTS:
            PARTS[name](folder)


if __name__ == "__main__":
    main()
