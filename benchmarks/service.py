"""The web service: the round trip of POST /solve beside a solve-field process, and its memory under a mixed load."""

import gzip
import io
import json
import random
import shutil
import subprocess
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
import urllib3
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

from benchmarks import harness, pictures
from benchmarks.cases import Case, real_cases
from catalogs.sky.sphere import ARCSEC, separation_rad, unit_vectors
from indexer.demo import render_demo
from solver import Solver

CLIENTS = 8
_REPEATS = 3
_UPLOAD_LIMIT_BYTES = 8 * 10**6
_KEPT_RESULTS = 100  # so that the store is full for most of the run
_PERIODS = 5
_HTTP = urllib3.PoolManager(maxsize=CLIENTS, retries=False, timeout=600)


class Upload(NamedTuple):
    kind: str
    content: bytes
    hints: dict[str, str]
    status: str  # the right one
    centre_deg: tuple[float, float] | None = None


class Trips(NamedTuple):
    verdict: str
    first_s: float
    median_s: float
    overhead_s: float  # what the solver's own steps do not account for


@contextmanager
def served(index: Path, *options: object) -> Iterator[tuple[str, int]]:
    """The address and the process id of `indexer serve`."""
    command = [*harness.INDEXER, "serve", "--index", index, "--port", 0, *options]
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        try:
            if not (line := process.stdout.readline()):
                sys.exit("The service did not start.")
            yield line.split()[-1], process.pid
        finally:
            process.terminate()


def posted(url: str, name: str, content: bytes, fields: dict[str, str]) -> dict[str, Any]:
    return _HTTP.request("POST", url, fields={**fields, "file": (name, content)}).json()


def round_trips(url: str, case: Case, hints: dict[str, str]) -> Trips:
    """A round trip lasts from reading the file to the parsed answer."""
    seconds, solver_s = [], []
    for _ in range(_REPEATS):
        started = time.perf_counter()
        answer = posted(f"{url}/solve", case.path.name, case.path.read_bytes(), hints)
        seconds.append(time.perf_counter() - started)
        solver_s.append(sum(answer["seconds"].values()))
        if answer["status"] != "solved":
            break
    wcs = None
    if "wcs" in answer:
        with warnings.catch_warnings(action="ignore"):
            wcs = WCS(fits.Header.fromstring(_HTTP.request("GET", url + answer["wcs"]).data))
    verdict = pictures.Attempt(seconds[0], wcs, np.empty((0, 2))).verdict(case)
    return Trips(verdict, seconds[0], np.median(seconds), np.median(np.subtract(seconds, solver_s)))


def speed(folder: Path, index: Path, cases: list[Case]) -> None:
    """Both use the same Tycho-2 stars. The service keeps nothing from one request that helps the next."""
    config = harness.peer_config(folder, *sorted(harness.DEBIAN_INDICES.glob("index-*")))
    kinds = ["First request", f"Median of {_REPEATS}", "The same, ignoring the header", "solve-field"]
    rows, times = [], []
    with served(index) as (url, _):
        for case in cases:
            shutil.rmtree(folder / "peer", ignore_errors=True)
            ours, blind = (round_trips(url, case, hints) for hints in ({}, {"ignore_header": "true"}))
            peer = pictures.peer(case, config, folder / "peer")
            figures = 1000 * np.array([ours.first_s, ours.median_s, blind.median_s, peer.seconds, ours.overhead_s])
            rows.append([case.path.name, ours.verdict, peer.verdict(case), *figures.round(1)])
            if rows[-1][1:3] == ["right", "right"]:
                times.append(figures)
    harness.print_table(["File", "Ours", "Peer", *(f"{kind}, ms" for kind in kinds), "Outside the solver, ms"], rows)
    *medians, overhead_ms = np.median(times, axis=0)
    summary = [[kind, f"{ms:.1f}", f"{medians[-1] / ms:.1f}"] for kind, ms in zip(kinds, medians, strict=True)]
    summary.append(["Of a request, outside the solver", f"{overhead_ms:.1f}", ""])
    harness.print_table([f"On the {len(times)} that both solve", "Median, ms", "Times as fast"], summary)


def _encoded(pixels: np.ndarray, kind: str) -> bytes:
    content = io.BytesIO()
    if kind == "FITS":
        fits.writeto(content, pixels.astype(np.uint16))
    else:
        Image.fromarray(pixels).save(content, kind, quality=92)
    return content.getvalue()


def mixed_uploads(folder: Path, index: Path) -> list[Upload]:
    """Simulated pictures, each cut from another part of one frame so that a swapped answer shows; and bad files."""
    solver = Solver(index)
    truth = render_demo(solver.indices[0], folder / "demo.png")
    whole = np.asarray(Image.open(folder / "demo.png"))
    uploads = []
    for at, kind in enumerate(("JPEG", "PNG", "FITS") * 2):
        left, width, height = 100 * at, 700 + 50 * at, 500 + 100 * at
        centre = np.array([[left + (width - 1) / 2, (height - 1) / 2]])
        sky = tuple(truth.to_astropy().all_pix2world(centre, 0)[0])
        uploads.append(
            Upload(f"simulated {kind}", _encoded(whole[:height, left : left + width], kind), {}, "solved", sky)
        )
    jpeg, png, image = (upload.content for upload in uploads[:3])
    table = "x,y\n" + "".join(f"{x + 1:.3f},{y + 1:.3f}\n" for x, y in solver.solve_image(whole).sources_xy[:200])
    size = {"size": f"{truth.width} {truth.height}"}
    uploads.append(Upload("source list", table.encode(), size, "solved", (truth.ra_deg, truth.dec_deg)))
    uploads.append(uploads[2]._replace(kind="gzipped FITS", content=gzip.compress(image, 1)))
    uploads.append(Upload("blank picture", _encoded(np.zeros((400, 600), np.uint8), "PNG"), {}, "too_few_sources"))
    uploads.append(Upload("wrong scale", jpeg, {"scale": "0.01 0.02"}, "no_tier_for_scale"))
    bad = {
        "empty": b"",
        "random bytes": random.Random(0).randbytes(200_000),
        "cut PNG": png[: len(png) // 2],
        "cut FITS": image[: len(image) // 2],
        "too many pixels": _encoded(np.zeros((12_000, 12_000), np.uint8), "PNG"),
        "too large": bytes(_UPLOAD_LIMIT_BYTES + 1),
    }
    uploads += [Upload(kind, content, {}, "bad_input") for kind, content in bad.items()]
    return [*uploads, Upload("bad hint", jpeg, {"fov": "9 1"}, "bad_input")]


def _through_nova(url: str, name: str, upload: Upload, session: str) -> dict[str, Any]:
    """The outcome of an upload to the Astrometry.net API, in the terms of POST /solve."""
    answer = posted(f"{url}/api/upload", name, upload.content, {"request-json": json.dumps({"session": session})})
    if answer["status"] == "error":
        return {"status": "bad_input", "reason": answer["errormessage"]}
    job = answer["subid"]
    while (info := _HTTP.request("GET", f"{url}/api/jobs/{job}/info").json())["status"] in ("processing", "solving"):
        time.sleep(0.1)
    if fit := info.get("calibration"):
        found = {"ra_deg": fit["ra"], "dec_deg": fit["dec"], "scale_arcsec_px": fit["pixscale"]}
        return {"status": "solved", "file": info["original_filename"], **found}
    is_bad = "error_message" in _HTTP.request("GET", f"{url}/api/submissions/{job}").json()
    status = "too_few_sources" if "too few sources" in info["error_message"] else info["status"]
    return {"status": "bad_input" if is_bad else status, "file": info["original_filename"]}


def is_answered_rightly(url: str, number: int, upload: Upload, session: str) -> bool:
    """Every third upload that needs no hints goes through the Astrometry.net API, and every tenth asks for a plot."""
    name = f"upload-{number}"
    if number % 3 == 0 and not upload.hints:
        answer = _through_nova(url, name, upload, session)
    else:
        answer = posted(f"{url}/solve", name, upload.content, upload.hints)
    if answer["status"] != upload.status or answer.get("file", name) != name:
        print(f"{name}, {upload.kind}: {answer}", file=sys.stderr)
        return False
    if number % 10 == 0 and "plot" in answer and _HTTP.request("GET", url + answer["plot"]).data[:4] != b"\x89PNG":
        return False
    if upload.centre_deg is None:
        return True
    miss_rad = separation_rad(unit_vectors(answer["ra_deg"], answer["dec_deg"]), unit_vectors(*upload.centre_deg))
    return bool(miss_rad < answer["scale_arcsec_px"] * ARCSEC)


def service_bytes(pid: int) -> int:
    """The memory of the service together with its workers."""
    return sum(map(harness.memory_bytes, [pid, *(child.pid for child in psutil.Process(pid).children())]))


def load(folder: Path, index: Path, count: int) -> None:
    chosen = random.Random(0).choices(mixed_uploads(folder, index), k=count)
    with served(index, "--max-upload", _UPLOAD_LIMIT_BYTES, "--max-results", _KEPT_RESULTS) as (url, pid):
        login = _HTTP.request("POST", f"{url}/api/login", fields={"request-json": '{"apikey": "any"}'}).json()
        started = time.perf_counter()
        with harness.sampled(lambda: service_bytes(pid), 0.05) as samples, ThreadPoolExecutor(CLIENTS) as pool:
            verdicts = list(pool.map(lambda job: is_answered_rightly(url, *job, login["session"]), enumerate(chosen)))
        seconds = time.perf_counter() - started
    sent = Counter(upload.kind for upload in chosen)
    right = Counter(upload.kind for upload, verdict in zip(chosen, verdicts, strict=True) if verdict)
    rows = [[kind, sent[kind], right[kind]] for kind in sorted(sent)]
    rows.append([f"all, from {CLIENTS} clients in {seconds:.0f} s", count, sum(verdicts)])
    harness.print_table(["Upload", "Sent", "Right answers"], rows)
    periods = enumerate(np.array_split(np.array(samples[1:]) / 1e6, _PERIODS), 1)
    memory = [[f"{at} of {_PERIODS}", f"{np.median(part):.0f}", f"{part.max():.0f}"] for at, part in periods]
    harness.print_table(["Part of the run", "The server's median memory, MB", "Peak, MB"], memory)
    if not all(verdicts):
        sys.exit("Some answers were wrong.")


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--only", choices=["speed", "load"], help="run one of the two parts")
    parser.add_argument("--data", type=Path, default=harness.SHARED, help="the folder with cases.csv")
    parser.add_argument("--pictures", type=int, help="time only the first few pictures")
    parser.add_argument("--uploads", type=int, default=1000, help="the size of the load")
    options = parser.parse_args()
    with harness.scratch(options.keep) as folder:
        if options.only != "load":
            harness.require_peer()
            cases = [case for case in real_cases(options.data, "wide") if not case.is_list]
            speed(folder, harness.tycho_ladder(folder), cases[: options.pictures])
        if options.only != "speed":
            if not (index := folder / "gaia-bright").exists():
                harness.timed_build("gaia_bright", index)
            load(folder, index, options.uploads)


if __name__ == "__main__":
    main()
