"""Build time, quads, bytes and solve rate beside build-astrometry-index, on Tycho-2 and on a dense simulated patch."""

import os
import statistics
from pathlib import Path

import numpy as np
from astropy.io import fits

import indexer
import solver
from benchmarks import harness
from catalogs.reading.scan import open_catalog
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.stars import Ledger
from indexer.evaluation import DEEP


def peer_catalog(source: Path, out: Path) -> Path:
    """The same rows, ids included, as the FITS table that the peer needs. Converting is not timed."""
    batches = list(open_catalog(CatalogSettings(path=str(source)), Path()).scan(CurateSettings(), Ledger(), Path()))
    forms = {"RA": ("ra_deg", "D"), "DEC": ("dec_deg", "D"), "MAG": ("mag", "E"), "ID": ("ids", "K")}
    columns = [
        fits.Column(name, form, array=np.concatenate([getattr(batch, field) for batch in batches]))
        for name, (field, form) in forms.items()
        if getattr(batches[0], field) is not None
    ]
    fits.BinTableHDU.from_columns(columns).writeto(out, overwrite=True)
    return out


def compare(folder: Path, name: str, source: Path, tier: dict, preset: list[object], fields: dict) -> list[object]:
    ours, theirs = folder / name, folder / f"index-{name}.fits"
    recipe = {"name": name, "catalog": {"path": str(source)}, "tiers": [tier]}
    our_runs = [harness.timed_build(recipe, ours) for _ in range(6)][1:]  # the first may compile kernels
    table = peer_catalog(source, folder / f"{name}-rows.fits")
    options = ["-S", "MAG", "-A", "RA", "-D", "DEC", "-r", 1, "-L", 20, "-I", 1, "-M", *preset]
    peer = harness.timed(["build-astrometry-index", "-i", table, "-o", theirs, *options])
    table.unlink()

    wall_s, cpu_s = (statistics.median(run[part] for run in our_runs) for part in (0, 1))
    our_tier, their_tier = (solver.open_index(path).tiers[0] for path in (ours, theirs))
    our_bytes = sum(path.stat().st_size for path in ours.iterdir())
    rates = [
        indexer.evaluate(path, fields=20_000, degradation=DEEP, refine=False, timeout_s=0.2, **fields).solved_fraction
        for path in (ours, theirs)
    ]
    return [
        name,
        f"{wall_s:.1f} s ({cpu_s:.1f} s CPU)",
        f"{peer.wall_s:.0f} s",
        f"{peer.wall_s / wall_s:.0f}x",
        f"{our_tier.patterns:,} ({our_tier.patterns / their_tier.patterns:.1%})",
        f"{our_bytes / 1e6:.0f} MB ({our_bytes / theirs.stat().st_size:.2f}x)",
        f"{rates[0]:.2%} / {rates[1]:.2%}",
    ]


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("cases", nargs="*", default=["tycho", "patch"], help="tycho, patch or both")
    options = parser.parse_args()
    harness.require_peer()
    with harness.scratch(options.keep) as folder:
        os.environ["SKY_INDEXER_CACHE"] = str(folder / "cache")  # the peer's indices are converted into it
        harness.compile_builder(folder)
        rows = []
        if "tycho" in options.cases:
            fields = {"fov_deg": (1.2, 0.9), "catalog": "gaia-bright"}
            rows.append(compare(folder, "tycho", harness.TYCHO, harness.TYCHO_TIER, ["-P", 7], fields))
        if "patch" in options.cases:
            source = harness.dense_patch(folder)
            tier, fields = {"nside": 880, "diameter_arcmin": [4, 5.6]}, {"fov_deg": (7 / 60, 7 / 60), "catalog": source}
            rows.append(compare(folder, "simulated-patch", source, tier, ["-P", 2, "-E"], fields))
        heads = ["Catalog", "sky-indexer", "Peer", "Ratio", "Quads (of the peer's)", "Bytes", "Solved: ours / peer's"]
        harness.print_table(heads, rows)


if __name__ == "__main__":
    main()
