"""Warm, blind solves beside seiza, from a file's path to the refined solution: simulated frames of 26 megapixels, and
the real wide pictures."""

import json
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

from benchmarks import harness
from benchmarks.cases import Case, is_right, misses_px, real_cases
from benchmarks.seiza_peer import seiza_database, seiza_package
from benchmarks.stand_ins import without_exif
from benchmarks.warm_solves import OURS, SEIZA
from catalogs.sky.sphere import ARCSEC, unit_vectors

WIDTH, HEIGHT = 6248, 4176
MONO, BAYER, STACK, JPEG = KINDS = ("mono", "bayer", "float-stack", "jpeg")
REAL = "real"
# Arcseconds per pixel, and the stars' FWHM in pixels: from a telescope of 800 mm to a lens of 50 mm.
OPTICS = ((1.0, 3.8), (1.5, 3.2), (2.5, 2.8), (4.0, 2.4), (8.0, 2.0), (15.0, 1.8))
FAINT_STARS = 30_000
HOT_PIXELS = 3000
SKY, NOISE = 1200, 25
BAYER_GAINS = ((0.6, 1.0), (1.0, 0.7))
_STAMP = np.arange(-12, 13)


class Answer(NamedTuple):
    cpu_s: float  # of all threads
    wall_s: float
    peak_bytes: int  # of the process so far, with the pages of mapped files that it has touched
    ra_dec_deg: list | None  # at the check points


def _stars(wcs: WCS, scale_arcsec_px: float, tycho: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Rows of x, y and flux: the catalog's stars, and fainter ones at random places."""
    reach = np.cos(np.hypot(WIDTH, HEIGHT) / 2 * scale_arcsec_px * ARCSEC)
    near = tycho[unit_vectors(tycho.ra.values, tycho.dec.values) @ unit_vectors(*wcs.wcs.crval) > reach]
    xy = np.column_stack(wcs.all_world2pix(near.ra, near.dec, 0))
    xy = np.vstack([xy, rng.uniform(0, (WIDTH, HEIGHT), (FAINT_STARS, 2))])
    mag = np.concatenate([near.mag + rng.normal(0, 0.2, len(near)), 12 + 5 * rng.power(3, FAINT_STARS)])
    stars = np.column_stack([xy, 10 ** (0.4 * (24 - mag)) / scale_arcsec_px])
    return stars[((xy > _STAMP[-1]) & (xy < np.array([WIDTH, HEIGHT]) - len(_STAMP))).all(axis=1)]


def _light(stars: np.ndarray, fwhm_px: float) -> np.ndarray:
    """Moffat profiles on a vignetted sky."""
    down, across = (np.linspace(-1, 1, side, dtype=np.float32) ** 2 for side in (HEIGHT, WIDTH))
    light = SKY * (1 - 0.08 * down[:, None] - 0.15 * across)
    x, y, flux = stars.T[:, :, None, None]
    columns, rows = np.rint(x).astype(int) + _STAMP, np.rint(y).astype(int) + _STAMP[:, None]
    profiles = (1 + 4 * (2 ** (1 / 4) - 1) * ((columns - x) ** 2 + (rows - y) ** 2) / fwhm_px**2) ** -4
    stamps = flux * profiles / profiles.sum(axis=(1, 2), keepdims=True)
    np.add.at(light.reshape(-1), (rows * WIDTH + columns).ravel(), stamps.astype(np.float32).ravel())
    return light


def _write(path: Path, kind: str, light: np.ndarray, rng: np.random.Generator) -> None:
    """No header says anything about the optics or the pointing."""
    if kind == BAYER:
        light *= np.tile(np.float32(BAYER_GAINS), (HEIGHT // 2, WIDTH // 2))
    light += rng.standard_normal(light.shape, np.float32) * np.sqrt(light * (NOISE**2 / SKY))
    if kind in (MONO, BAYER):
        light.flat[rng.integers(light.size, size=HOT_PIXELS)] += rng.exponential(5000, HOT_PIXELS)
    light = (light / 65535).clip(0, 1)
    if kind == JPEG:
        Image.fromarray((255 * np.sqrt(light)).astype(np.uint8)).convert("RGB").save(path, quality=92)
    else:
        header = fits.Header({"BAYERPAT": "RGGB"} if kind == BAYER else {})
        fits.writeto(path, light if kind == STACK else np.rint(65535 * light).astype(np.uint16), header)


def simulated_cases(folder: Path, kind: str, tycho: pd.DataFrame, seed: int) -> Iterator[Case]:
    """A frame for each of the optics, at a random place. Those that are in the folder already are kept."""
    for number, (scale_arcsec_px, fwhm_px) in enumerate(OPTICS):
        rng = np.random.default_rng([seed, KINDS.index(kind), number])
        wcs, angle = WCS(naxis=2), rng.uniform(0, 2 * np.pi)
        wcs.wcs.ctype, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [(WIDTH + 1) / 2, (HEIGHT + 1) / 2]
        wcs.wcs.crval = rng.uniform(0, 360), np.degrees(np.arcsin(rng.uniform(-1, 1)))
        wcs.wcs.cd = (
            np.array([[-np.cos(angle), np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * scale_arcsec_px / 3600
        )
        path = folder / f"{kind}-{seed}-{number}.{'jpg' if kind == JPEG else 'fits'}"
        if not path.exists():
            _write(path, kind, _light(_stars(wcs, scale_arcsec_px, tycho, rng), fwhm_px), rng)
        points = np.array([(x, y) for x in (1, WIDTH / 2, WIDTH) for y in (1, HEIGHT / 2, HEIGHT)])
        row = {"width_px": str(WIDTH), "height_px": str(HEIGHT), "arcsec_per_px": str(scale_arcsec_px)}
        yield Case(path, row, np.hstack([points, wcs.all_pix2world(points, 1)]))


def real_pictures(folder: Path, data: Path) -> list[Case]:
    """A JPEG loses its EXIF. Both solvers may use what a FITS header says."""
    cases = [case for case in real_cases(data, "wide") if not case.is_list]
    return [it._replace(path=without_exif(it.path, folder)) if it.path.suffix == ".jpg" else it for it in cases]


@contextmanager
def started(name: str, index: Path) -> Iterator[subprocess.Popen]:
    command = [sys.executable, "-m", "benchmarks.warm_solves", name, index]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield process


def asked(process: subprocess.Popen, case: Case) -> Answer:
    print(json.dumps([str(case.path), (case.truth[:, :2] - 1).tolist()]), file=process.stdin, flush=True)
    return Answer(*json.loads(process.stdout.readline()))


def _is_right(case: Case, answer: Answer) -> bool:
    return bool(answer.ra_dec_deg) and is_right(case, lambda _: answer.ra_dec_deg)


def compared(kind: str, cases: Sequence[Case], indices: dict[str, Path], repeats: int) -> list[list[object]]:
    """The solvers take turns, with one process each. A first solve is not timed, unless it takes seconds."""
    best: dict[str, list[Answer]] = {name: [] for name in indices}
    with started(OURS, indices[OURS]) as compiling:  # The compiler's memory is no part of a warm process.
        for case in cases:
            asked(compiling, case)
    with ExitStack() as stack:
        processes = {name: stack.enter_context(started(name, index)) for name, index in indices.items()}
        unmapped = {
            name: stack.enter_context(harness.sampled(lambda pid=process.pid: harness.memory_bytes(pid), 0.004))
            for name, process in processes.items()
        }
        for case in cases:
            for name, process in processes.items():
                runs = [asked(process, case)]
                runs += [asked(process, case) for _ in range(repeats if runs[0].cpu_s < 5 else 0)]
                cpu_s, wall_s = np.min([run[:2] for run in runs], axis=0)
                best[name].append(runs[-1]._replace(cpu_s=cpu_s, wall_s=wall_s))
    right = {name: np.array(list(map(_is_right, cases, answers))) for name, answers in best.items()}
    both = right[OURS] & right[SEIZA]
    rows, figures = [], []
    for name, answers in best.items():
        ms = 1000 * np.array([answer[:2] for answer in answers])[both]
        figures.append([*np.percentile(ms, (50, 90), axis=0).T.flat, answers[-1].peak_bytes / 1e6])
        figures[-1].append(max(unmapped[name]) / 1e6)
        solved = [(case, it.ra_dec_deg) for case, it in zip(cases, answers, strict=True) if it.ra_dec_deg]
        miss_px = np.median([misses_px(case, lambda _, at=at: at).max() for case, at in solved])
        counts = f"{right[name].sum()} of {len(cases)}", len(solved) - right[name].sum()
        rows.append([kind, name, *counts, f"{miss_px:.3f}", *(f"{it:.0f}" for it in figures[-1])])
    for case, ours, theirs, is_solved in zip(cases, best[OURS], best[SEIZA], right[SEIZA], strict=True):
        if is_solved and (theirs.cpu_s < ours.cpu_s or not _is_right(case, ours)):
            print(f"seiza wins on {case.path.name}: {1000 * theirs.cpu_s:.0f} ms of CPU beside {1000 * ours.cpu_s:.0f}")
    return [*rows, [kind, "ratio", "", "", "", *(f"{it:.2f}" for it in np.divide(*figures))]]


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("kinds", nargs="*", default=[*KINDS, REAL], help=", ".join([*KINDS, REAL]))
    parser.add_argument("--data", type=Path, default=harness.SHARED, help="the folder with cases.csv")
    parser.add_argument("--seiza-database", type=Path, help="Tycho-2 in seiza's formats; by default it is made")
    parser.add_argument("--repeats", type=int, default=3, help="timed solves of each file, of which the best counts")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    seiza_package()
    tycho = pd.read_parquet(options.data / "catalogs" / "tycho2.parquet", columns=["ra", "dec", "mag"]).dropna()
    with harness.scratch(options.keep) as folder:
        database = seiza_database(options.seiza_database or folder / "seiza-database", options.data)
        indices, rows = {OURS: harness.tycho_ladder(folder), SEIZA: database}, []
        for kind in options.kinds:
            cases = (
                real_pictures(folder, options.data)
                if kind == REAL
                else simulated_cases(folder, kind, tycho, options.seed)
            )
            rows += compared(kind, list(cases), indices, options.repeats)
    print("\nTimes are of the files that both solve. The miss is that of the worst check point, in the median file.\n")
    heads = ["Frames", "Solver", "Right", "Wrong", "Miss, px", "CPU, median, ms", "90th percentile"]
    harness.print_table([*heads, "Wall, median, ms", "90th percentile", "Peak, MB", "Without mapped files"], rows)


if __name__ == "__main__":
    main()
