"""The three solvers behind one interface: CPU seconds a field, and how many were right and wrong."""

import gc
import math
import shutil
import struct
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

import solver
from benchmarks import harness
from catalogs.astrometry_net.reading import read_index_stars
from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from indexer.evaluation import Field

LIMIT_S = 5


class Score(NamedTuple):
    cpu_s: float  # the mean over all fields, failures included
    right: int
    wrong: int
    each_s: Sequence[float] = ()  # of each field, unless they ran as one job

    def __str__(self) -> str:
        spread = ""
        if self.each_s:
            spread = " (median {:.3g}, 90th percentile {:.3g})".format(*1e3 * np.percentile(self.each_s, [50, 90]))
        wrong = f", {self.wrong} wrong" if self.wrong else ""
        return f"{self.cpu_s * 1e3:.3g} ms{spread}, {self.right} right{wrong}"


def _score(cpu_s: float, fields: Sequence[Field], centres: Sequence[tuple[float, float] | None]) -> Score:
    """A solution is right if its centre is within 1% of the diagonal: all three solvers report that."""
    verdicts = [
        separation_rad(unit_vectors(*centre), unit_vectors(field.truth.ra_deg, field.truth.dec_deg))
        < 0.01 * math.hypot(field.width, field.height) * field.truth.scale_arcsec_px * ARCSEC
        for field, centre in zip(fields, centres, strict=True)
        if centre
    ]
    return Score(cpu_s / len(fields), int(sum(verdicts)), len(verdicts) - int(sum(verdicts)))


def _timed_score(solve: Callable[[Any], Any], jobs: Sequence[Any], fields: Sequence[Field]) -> Score:
    """Of a solver that runs in this process, with a job for each field."""
    gc.collect()
    gc.freeze()  # or else one solve would be charged with a walk over all the benchmark's own objects
    results, clock_s = [], [time.process_time()]
    for job in jobs:
        results.append(solve(job))
        clock_s.append(time.process_time())
    centres = [(result.ra_deg, result.dec_deg) if result else None for result in results]
    return _score(clock_s[-1] - clock_s[0], fields, centres)._replace(each_s=np.diff(clock_s).tolist())


def bundled(indices: Path | Sequence[Path], fields: Sequence[Field], hinted: bool, refine: bool = False) -> Score:
    sky = solver.Solver(indices)
    jobs = [(field.xy, field.width, field.height, field.scale_hint if hinted else None) for field in fields]

    def solve(job: tuple) -> solver.Solution | solver.Failure:
        xy, width, height, hint = job
        return sky.solve(xy, width, height, scale_arcsec_px=hint, refine=refine, timeout_s=LIMIT_S)

    for job in jobs[:3]:  # loads the kernels
        solve(job)
    return _timed_score(solve, jobs, fields)


def _run_engine(folder: Path, config: Path, fields: Sequence[Field], hinted: bool, refine: bool) -> float:
    """All the fields as one job, which is the engine's fastest way: it opens its indices once."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    cards = {"IMAGEW": fields[0].width, "IMAGEH": fields[0].height, "ANRUN": True, "ANTWEAK": refine, "ANVERUNI": True}
    cards |= {"ANVERDUP": False, "ANCRPIXC": True, "ANWCS": "%i.wcs", "ANFDL1": 1, "ANFDU1": len(fields)}
    cards |= {"ANCLIM": LIMIT_S * len(fields), "ANDPL1": 1, "ANDPU1": max(len(field.xy) for field in fields)}
    if refine:
        cards["ANTWEAKO"] = 2  # the order of solve-field's own fit
    if hinted:
        cards["ANAPPL1"], cards["ANAPPU1"] = fields[0].scale_hint
    tables = [
        fits.BinTableHDU.from_columns(
            [fits.Column(name, "D", array=field.xy[:, at] + 1) for at, name in enumerate("XY")]
        )
        for field in fields
    ]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *tables]).writeto(folder / "job.axy")
    return harness.timed(["astrometry-engine", "-c", config, "-d", folder, folder / "job.axy"]).cpu_s


def astrometry_engine(
    folder: Path, indices: Sequence[Path], fields: Sequence[Field], hinted: bool, refine: bool = False
) -> Score:
    """Its start-up, measured as a job of one field, is left out. Reading each list and writing its WCS are not."""
    config, job = harness.peer_config(folder, *indices), folder / "engine"
    start_up_s = _run_engine(job, config, fields[:1], hinted, refine)
    cpu_s = (_run_engine(job, config, fields, hinted, refine) - start_up_s) * len(fields) / (len(fields) - 1)
    paths = [job / f"{number + 1}.wcs" for number in range(len(fields))]
    headers = [fits.getheader(path) if path.exists() else None for path in paths]
    return _score(cpu_s, fields, [(header["CRVAL1"], header["CRVAL2"]) if header else None for header in headers])


def tetra3rs_database(folder: Path, fov_deg: float) -> Any:
    """A database of the Tycho-2 stars for one field size, at its defaults."""
    import tetra3rs

    if not (path := folder / f"tetra3rs-{fov_deg}.db").exists():
        stars = read_index_stars(harness.TYCHO)
        rows = np.zeros(len(stars), "<i8, <f8, <f8, <f4, <f4, <f4")
        rows["f0"], rows["f1"], rows["f2"], rows["f3"] = (
            np.arange(len(stars)) + 1,
            stars.ra_deg,
            stars.dec_deg,
            stars.mag,
        )
        (catalog := folder / "tycho.bin").write_bytes(b"GDR3" + struct.pack("<IQ", 1, len(rows)) + rows.tobytes())
        tetra3rs.SolverDatabase.generate_from_gaia(str(catalog), max_fov_deg=fov_deg).save_to_file(str(path))
    return tetra3rs.SolverDatabase.load_from_file(str(path))


def tetra3rs_solver(database: Any, fields: Sequence[Field], fov_deg: float) -> Score:
    """It is told the parity too, by mirroring the lists beforehand: a mirrored one would cost it a second search."""
    lists = [
        np.column_stack(
            [(field.xy - field.truth.centre_px) * [np.sign(field.truth.determinant), 1], 10 ** (-0.4 * field.mag)]
        )
        for field in fields
    ]
    options = {"fov_estimate_deg": fov_deg, "fov_max_error_deg": 0.0125 * fov_deg, "solve_timeout_ms": LIMIT_S * 1000}
    options |= {"image_width": fields[0].width, "image_height": fields[0].height}
    database.solve_from_centroids(lists[0], **options)
    return _timed_score(partial(database.solve_from_centroids, **options), lists, fields)
