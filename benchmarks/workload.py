"""The work that `benchmarks.release` gives to each version. It uses only the documented interface.

Run as a script, with the version to try on PYTHONPATH. It prints JSON: for each job, its times and its results.
"""

import csv
import json
import os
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
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from PIL import Image

import indexer
import solver
from indexer.evaluation import REALISTIC, cut_fields
from solver.detect import rankings
from solver.inputs import Picture

Jobs = Iterator[tuple[str, str, Callable[[], list[Any] | None]]]  # a row of the table, a name, and the work
_TREE = Path(indexer.__file__).parents[1]


def _built(recipe: Any, out: Path) -> solver.Index:
    """The index in a folder, built if it is not there yet."""
    return solver.open_index(out) if out.exists() else indexer.build(recipe, out, report=False)


def _answer(result: Any) -> Any:
    """What must be the same in two versions. The rounding allows for another order of additions."""
    if not result:
        return None
    position = [round(result.ra_deg, 7), round(result.dec_deg, 7)]
    return [*position, round(result.log_odds, 3), result.matches, result.sip_order, result.effort.hypotheses]


def _recipes(path: Path) -> list[str]:
    """The version that runs first names its shipped recipes, so that both build the same ones."""
    if not path.exists():
        path.write_text("\n".join(sorted(recipe.stem for recipe in (_TREE / "recipes").glob("*.yaml"))))
    return path.read_text().splitlines()


def builds(folder: Path, _data: Path) -> Jobs:
    def checksums(recipe: str) -> list[list[str]]:
        manifest = indexer.build(recipe, folder / "built", report=False).manifest
        shutil.rmtree(folder / "built")
        return [[file["sha256"] for part in (manifest, *manifest["tiers"]) for file in part["files"]]]

    checksums("hst_aegis")  # loads the kernels
    for recipe in _recipes(folder.parent / "recipes.txt"):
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


def _write_large_frames(fits_path: Path, jpeg_path: Path) -> None:
    """A simulated frame of 24 megapixels with 8,000 stars, as a 16-bit FITS file and as a colour JPEG."""
    from astropy.io import fits

    rng = np.random.default_rng(0)
    image = 1000 + 20 * rng.standard_normal((4000, 6000), np.float32)
    offsets = np.arange(-12, 13)
    places = rng.uniform(13, (5986, 3986), (8000, 2))
    for (x, y), peak in zip(places, 40 + 60 * rng.pareto(1, len(places)), strict=True):
        columns, rows = int(x) + offsets, int(y) + offsets[:, None]
        image[rows, columns] += peak * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * 1.6**2))
    fits.writeto(fits_path, image.clip(0, 65535).astype(np.uint16))
    colours = [((image - 850) * gain).clip(0, 255).astype(np.uint8) for gain in (0.2, 0.18, 0.16)]
    Image.fromarray(np.dstack(colours)).save(jpeg_path, quality=92)


def detection(folder: Path, data: Path) -> Jobs:
    """From a file to its first ranking, ten times over. The real pictures are left out where they are missing."""

    def sources(path: Path, times: int = 10) -> list[Any]:
        pictures = (solver.read_input(path) for _ in range(times))
        found = [next(rankings(picture)) for picture in pictures if isinstance(picture, Picture)]
        return [found[-1].xy.round(3).tolist()]

    frames = {"16-bit FITS": folder.parent / "large.fits", "colour JPEG": folder.parent / "large.jpg"}
    if not frames["colour JPEG"].exists():
        _write_large_frames(*frames.values())
    for kind, path in frames.items():
        sources(path, times=1)  # loads the kernels and the decoder
        name = f"Read and detect a simulated 24-megapixel {kind}, 10 times"
        yield name, name, partial(sources, path)
    for case in _cases(data, "wide") if data.exists() else []:
        if case["source_list"] != "1":
            path = data / case["file"]
            yield "Read and detect the real wide pictures, 10 times", f"Detect {path.name}", partial(sources, path)


def _cases(data: Path, *sets: str) -> list[dict[str, str]]:
    with (data / "cases.csv").open(newline="") as file:
        return [case for case in csv.DictReader(file) if case["set"] in sets]


def _deep_recipe(case: dict[str, str], data: Path) -> dict[str, Any]:
    rank = "flux" if "flux" in case["rank_column"] else "mag"
    columns = {"ra": case["ra_column"], "dec": case["dec_column"], rank: case["rank_column"]}
    ladder = {"diameter_arcmin": [float(case["ladder_low_arcmin"]), float(case["ladder_high_arcmin"])]}
    return {"name": "deep", "catalog": {"path": str(data / case["catalog"]), "columns": columns}, "ladder": ladder}


def pictures(folder: Path, data: Path) -> Jobs:
    cases = _cases(data, "wide", "deep")
    catalog = {"path": str(data / "catalogs" / "tycho2.parquet")}
    tycho = _built({"name": "tycho", "catalog": catalog, "ladder": {"diameter_arcmin": [22, 2000]}}, folder / "tycho")

    def solved(case: dict[str, str], sky: solver.Solver, timeout_s: float) -> list[Any]:
        size = (int(case["width_px"]), int(case["height_px"])) if case["source_list"] == "1" else None
        image = solver.read_input(data / case["file"], size=size)
        return [_answer(sky.solve_image(image, ignore_header=True, timeout_s=timeout_s))]

    for number, case in enumerate(cases):
        index = tycho if case["set"] == "wide" else _built(_deep_recipe(case, data), folder / f"deep-{number}")
        sky = solver.Solver([index])
        group = "Real pictures that solve" if any(solved(case, sky, timeout_s=3)) else "Real pictures that do not"
        yield group, f"Picture {number} {Path(case['file']).name}", partial(solved, case, sky, timeout_s=3)


def _command(*words: object, **options: Any) -> None:
    subprocess.run([sys.executable, "-m", *map(str, words)], capture_output=True, check=True, **options)


def processes(folder: Path, _data: Path) -> Jobs:
    """Whole commands, with their imports and the loading of kernels."""
    command = partial(_command, "indexer")
    index = _built("gaia_bright", folder / "gaia").path
    command("demo", "--index", index, "--out", folder)

    def build_afresh(recipe: str) -> None:
        command("build", recipe, "--out", folder / "fresh")
        shutil.rmtree(folder / "fresh")  # or else the next build would reuse it

    jobs = {
        "Command: solve a picture": partial(command, "solve", folder / "demo.png", "--index", index, "--out", folder),
        "Command: build hst_aegis, with its report": partial(build_afresh, "hst_aegis"),
        "Command: build gaia_bright, with its report": partial(build_afresh, "gaia_bright"),
    }
    return ((name, name, job) for name, job in jobs.items())


def tune(folder: Path, _data: Path) -> Jobs:
    """The case `camera` of `benchmarks.tuning`. Its result is the tiers, and a goal that is missed is an error."""
    given = folder / "given.yaml"
    catalog = {"path": "/usr/share/astrometry/index-tycho2-07.littleendian.fits"}
    given.write_text(json.dumps({"name": "camera", "catalog": catalog}))

    def tuned(*options: object) -> list[Any]:
        out = folder / "camera.yaml"
        _command("indexer", "tune", given, "--out", out, "--force", *options)
        return [indexer.load_recipe(out).as_json()["tiers"]]

    tuned("--fov", 30, 20, "--solve-rate", 0.5, "--shapes", 0)  # compiles the kernels
    name = "Command: tune Tycho-2 for fields of 3.5 x 2.5 degrees"
    yield name, name, partial(tuned, "--fov", 3.5, 2.5)


def _with_empty_cache(commands: list[str], place: Path | None = None) -> None:
    with TemporaryDirectory() as scratch:
        environment = os.environ | {"SKY_INDEXER_CACHE": f"{scratch}/cache"}
        del environment["OPENBLAS_NUM_THREADS"]
        for command in commands:
            _command(*command.split(), cwd=place or scratch, env=environment)


def first_run(_folder: Path, _data: Path) -> Jobs:
    name = "The README's first build and demo"
    yield name, name, partial(_with_empty_cache, ["indexer build gaia_bright", "indexer demo"])


def tests(_folder: Path, _data: Path) -> Jobs:
    name = "The README's test command, with no kernels compiled"
    yield name, name, partial(_with_empty_cache, ["pytest -n auto --maxprocesses 4"], _TREE)


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


_PARTS = (builds, lists, detection, pictures, processes, tune, first_run, tests)


def main() -> None:
    folder, data, *parts = sys.argv[1:]
    measured = {}
    for part in filter(lambda part: part.__name__ in parts, _PARTS):
        for group, name, job in part(Path(folder), Path(data)):
            wall_s = time.perf_counter()
            cpu_s = _cpu_seconds()
            results = job() or []
            times = {"wall_s": time.perf_counter() - wall_s, "cpu_s": _cpu_seconds() - cpu_s}
            measured[name] = {"group": group, "results": results, **times}
    print(json.dumps(measured))


if __name__ == "__main__":
    main()
