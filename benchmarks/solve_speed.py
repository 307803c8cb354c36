"""CPU per source list through Solver.solve, beside astrometry-engine and tetra3rs: refined, and to the first fit.

A ratio is of the means. The columns of tetra3rs stay empty unless it is installed.
"""

from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import indexer
from benchmarks import engines, harness
from indexer.evaluation import CLEAN, REALISTIC, Field, cut_fields

# Gaia's band and epoch already differ from Tycho-2's, so only centroid noise is added.
GAIA_LIST = replace(CLEAN, noise_px=0.3, blend_px=2, sources=50)
CASES = ["hinted", "blind", "stock", "same-quads"]
HEADS = ["Fields", "sky-indexer", "astrometry-engine", "Ratio", "tetra3rs", "Ratio"]


def row(name: str, ours: engines.Score, *peers: engines.Score) -> list[object]:
    cells = [cell for peer in peers for cell in (peer, f"{peer.cpu_s / ours.cpu_s:.3g}x")]
    return [name, ours, *cells, *[""] * (4 - len(cells))]


def gaia_fields(index: Path, width_deg: float, count: int) -> list[Field]:
    return list(cut_fields(index, (width_deg, 0.75 * width_deg), count, catalog="gaia-bright", degradation=GAIA_LIST))


def wide_rows(folder: Path, hinted: bool, count: int) -> list[list[object]]:
    ladder, debian, rows = harness.tycho_ladder(folder), sorted(harness.DEBIAN_INDICES.glob("index-*.fits")), []
    for width_deg in (3.5, 12.0):
        fields = gaia_fields(ladder, width_deg, count if hinted else count // 10)
        peers = [engines.astrometry_engine(folder, debian, fields, hinted)]
        if hinted and find_spec("tetra3rs"):
            peers.append(engines.tetra3rs_solver(engines.tetra3rs_database(folder, width_deg), fields, width_deg))
        name = f"{len(fields)} of {width_deg:g} deg, {'scale known' if hinted else 'no hint'}"
        peer = engines.astrometry_engine(folder, debian, fields, hinted, refine=True)
        rows.append(row(f"{name}, refined", engines.bundled(ladder, fields, hinted, refine=True), peer))
        rows.append(row(f"{name}, first fit", engines.bundled(ladder, fields, hinted), *peers))
    return rows


def stock_rows(folder: Path, count: int) -> list[list[object]]:
    """Both solvers with Debian's own files."""
    debian = sorted(harness.DEBIAN_INDICES.glob("index-*.fits"))
    fields = gaia_fields(harness.tycho_ladder(folder), 3.5, count)
    rows = []
    for hinted, chosen in ((True, fields), (False, fields[: count // 10])):
        name = f"{len(chosen)} of 3.5 deg, {'scale known' if hinted else 'no hint'}, same stock index, refined"
        peer = engines.astrometry_engine(folder, debian, chosen, hinted, refine=True)
        rows.append(row(name, engines.bundled(debian, chosen, hinted, refine=True), peer))
    return rows


def same_quads_rows(folder: Path, count: int) -> list[list[object]]:
    """One dense tier, and its export: the two solvers search the very same quads."""
    index, exported = folder / "same-quads", folder / "same-quads-exported"
    harness.timed_build("sdss_4-5.6arcmin", index, "--catalog", harness.dense_patch(folder))
    indexer.export(index, exported)
    fields = list(cut_fields(index, (13.5 / 60, 9.8 / 60), count // 2, degradation=replace(REALISTIC, sources=50)))
    rows = []
    for refine, until in ((True, "refined"), (False, "first fit")):
        peer = engines.astrometry_engine(folder, sorted(exported.glob("*.fits")), fields, True, refine)
        name = f"{len(fields)} simulated, SDSS-sized, same quads, {until}"
        rows.append(row(name, engines.bundled(index, fields, True, refine), peer))
    return rows


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--fields", type=int, default=1000, help="in a row, from 20; slow rows take fewer")
    options = parser.parse_args()
    harness.require_peer()
    with harness.scratch(options.keep) as folder:
        rows = wide_rows(folder, True, options.fields) if "hinted" in options.cases else []
        rows += wide_rows(folder, False, options.fields) if "blind" in options.cases else []
        rows += stock_rows(folder, options.fields) if "stock" in options.cases else []
        rows += same_quads_rows(folder, options.fields) if "same-quads" in options.cases else []
        harness.print_table(HEADS, rows)


if __name__ == "__main__":
    main()
