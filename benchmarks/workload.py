"""The work that `benchmarks.release` gives to each version. It uses only what the first release made public.

Run as a script, with the version to try on PYTHONPATH. It prints JSON: for each job, its times and its results.
"""

import csv
import json
import pickle
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import indexer
import solver
from indexer.evaluation import REALISTIC, cut_fields

Jobs = Iterator[tuple[str, str, Callable[[], Any]]]  # a row of the table, a name, and the work
RECIPES = sorted(path.stem for path in (Path(indexer.__file__).parents[1] / "recipes").glob("*.yaml"))


def _built(recipe: Any, out: Path) -> solver.Index:
    """The index in a folder, built if it is not there yet."""
    return solver.open_index(out) if out.exists() else indexer.build(recipe, out, report=False)


def _answer(result: Any) -> Any:
    """What must be the same in two versions. The rounding allows for another order of additions."""
    if not result:
        return None
    position = [round(result.ra_deg, 7), round(result.dec_deg, 7)]
    return [*position, round(result.log_odds, 3), result.matches, result.sip_order, result.effort.hypotheses]


def builds(folder: Path, _data: Path) -> Jobs:
    def checksums(recipe: str) -> list[str]:
        manifest = indexer.build(recipe, folder / "built", report=False).manifest
        shutil.rmtree(folder / "built")
        return [file["sha256"] for part in (manifest, *manifest["tiers"]) for file in part["files"]]

    checksums("hst_aegis")  # loads the kernels
    for recipe in RECIPES:
        yield "Build the shipped recipes", f"Build {recipe}", partial(checksums, recipe)


def _source_lists(index: solver.Index, path: Path) -> list[tuple]:
    """The version that runs first cuts the fields, so that both solve the same ones."""
    if not path.exists():
        fields = cut_fields(index, (4.0, 3.0), 1000, degradation=replace(REALISTIC, sources=50))
        path.write_bytes(pickle.dumps([(field.xy, field.width, field.height, field.scale_hint) for field in fields]))
    return pickle.loads(path.read_bytes())


def lists(folder: Path, _data: Path) -> Jobs:
    index = _built("gaia_bright", folder / "gaia")
    sky, fields = solver.Solver([index]), _source_lists(index, folder.parent / "fields.pickle")
    scrambled = [(xy[:25] * [1, 0.8], *rest) for xy, *rest in fields[:30]]

    def solved(chosen: list[tuple], hinted: bool, refine: bool) -> list[Any]:
        return [
            _answer(sky.solve(xy, width, height, scale_arcsec_px=hint if hinted else None, refine=refine, timeout_s=99))
            for xy, width, height, hint in chosen
        ]

    easy = [field for field, answer in zip(fields, solved(fields, True, False), strict=True) if answer]
    solved(easy[:3], True, True)  # loads the kernels of refinement
    jobs = {
        "Source lists, scale known, first fit": partial(solved, 10 * easy, hinted=True, refine=False),
        "Source lists, no hint, first fit": partial(solved, easy, hinted=False, refine=False),
        "Source lists, scale known, refined": partial(solved, easy[:200], hinted=True, refine=True),
        "Source lists with no solution": partial(solved, scrambled, hinted=True, refine=False),
    }
    return ((name, name, job) for name, job in jobs.items())


def _deep_recipe(case: dict[str, str], data: Path) -> dict[str, Any]:
    rank = "flux" if "flux" in case["rank_column"] else "mag"
    columns = {"ra": case["ra_column"], "dec": case["dec_column"], rank: case["rank_column"]}
    ladder = {"diameter_arcmin": [float(case["ladder_low_arcmin"]), float(case["ladder_high_arcmin"])]}
    return {"name": "deep", "catalog": {"path": str(data / case["catalog"]), "columns": columns}, "ladder": ladder}


def pictures(folder: Path, data: Path) -> Jobs:
    with (data / "cases.csv").open(newline="") as file:
        cases = [case for case in csv.DictReader(file) if case["set"] in ("wide", "deep")]
    catalog = {"path": str(data / "catalogs" / "tycho2.parquet")}
    tycho = _built({"name": "tycho", "catalog": catalog, "ladder": {"diameter_arcmin": [22, 2000]}}, folder / "tycho")

    def solved(case: dict[str, str], sky: solver.Solver, timeout_s: float) -> Any:
        size = (int(case["width_px"]), int(case["height_px"])) if case["source_list"] == "1" else None
        image = solver.read_input(data / case["file"], size=size)
        return _answer(sky.solve_image(image, ignore_header=True, timeout_s=timeout_s))

    for number, case in enumerate(cases):
        index = tycho if case["set"] == "wide" else _built(_deep_recipe(case, data), folder / f"deep-{number}")
        sky = solver.Solver([index])
        group = "Real pictures that solve" if solved(case, sky, timeout_s=3) else "Real pictures that do not"
        yield group, f"Picture {number} {Path(case['file']).name}", partial(solved, case, sky, timeout_s=3)


def processes(folder: Path, _data: Path) -> Jobs:
    """Whole commands, with their imports and the loading of kernels."""

    def command(*words: object) -> None:
        subprocess.run([sys.executable, "-m", "indexer", *map(str, words)], capture_output=True, check=True)

    index = _built("gaia_bright", folder / "gaia").path
    command("demo", "--index", index, "--out", folder)
    commands = {
        "Command: solve a picture": ("solve", folder / "demo.png", "--index", index, "--out", folder),
        "Command: build hst_aegis, with its report": ("build", "hst_aegis", "--out", folder / "patch"),
        "Command: build gaia_bright, with its report": ("build", "gaia_bright", "--out", folder / "sky"),
    }
    return ((name, name, partial(command, *words)) for name, words in commands.items())


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def main() -> None:
    folder, data, *parts = sys.argv[1:]
    measured = {}
    for part in filter(lambda part: part.__name__ in parts, (builds, lists, pictures, processes)):
        for group, name, job in part(Path(folder), Path(data)):
            wall_s = time.perf_counter()
            cpu_s = _cpu_seconds()
            result = job()
            times = {"wall_s": time.perf_counter() - wall_s, "cpu_s": _cpu_seconds() - cpu_s}
            measured[name] = {"group": group, "result": result, **times}
    print(json.dumps(measured))


if __name__ == "__main__":
    main()
