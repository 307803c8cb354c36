"""One solver in a process of its own, which loads nothing else. It solves each file that it is given on its input.

The arguments are the solver's name and its index. Each answer is a line of JSON.
"""

import json
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

OURS, SEIZA = "sky-indexer", "seiza"
SEIZA_LIMIT_S = 15  # as our default


def _ours(index: str) -> Callable[[str, list], Any]:
    from solver import Solver

    sky = Solver(index)

    def solve(path: str, xy: list) -> list | None:
        solution = sky.solve_image(path)
        return [list(map(float, it)) for it in solution.pixel_to_sky(xy)] if solution else None

    return solve


def _seiza(database: str) -> Callable[[str, list], Any]:
    import seiza

    def solve(path: str, xy: list) -> list | None:
        with suppress(seiza.SolveError, OSError, ValueError):
            settings = {"max_scale_arcsec_px": 1200, "sip_order": 3, "time_limit": SEIZA_LIMIT_S}
            wcs = seiza.solve_image(path, catalog_dir=database, **settings).wcs
            return list(zip(*(wcs.pixel_to_world(x, y) for x, y in xy), strict=True))
        return None

    return solve


def main() -> None:
    solve = {OURS: _ours, SEIZA: _seiza}[sys.argv[1]](sys.argv[2])
    for line in sys.stdin:
        path, xy = json.loads(line)
        cpu_s, wall_s = time.process_time(), time.perf_counter()
        ra_dec_deg = solve(path, xy)
        cpu_s, wall_s = time.process_time() - cpu_s, time.perf_counter() - wall_s
        peak_bytes = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
        print(json.dumps([cpu_s, wall_s, peak_bytes, ra_dec_deg]), flush=True)


if __name__ == "__main__":
    main()
