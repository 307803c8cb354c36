"""What all of 2MASS or Gaia would cost: a shipped recipe on a simulated share of it, over HTTP on loopback."""

import os
import shutil
from pathlib import Path

import numpy as np

import solver
from benchmarks import harness
from catalogs.remote.store import clear_downloads, folder_bytes
from tests.catalogs.http_server import serving
from tests.catalogs.wide_hats import ORDER, write_hats

CELLS = 32
SHARES = 12 * 4**ORDER // CELLS  # of this size in the sky
SAMPLE_S = 0.1
Columns = dict[str, np.ndarray]


def like_2mass(stars: Columns, rng: np.random.Generator) -> Columns:
    """The columns that the survey's profile reads, with as many digits as the survey gives."""
    rows = len(stars["ra"])
    ra, dec = (np.char.zfill((stars[name] * 1e4).astype(int).astype(str), 8) for name in ("ra", "dec"))
    return {
        "designation": np.char.add(np.char.add(ra, "+"), dec),
        "ra": stars["ra"].round(6),
        "dec": stars["dec"].round(6),
        **{band: (17 - rng.exponential(1.6, rows)).round(3) for band in ("j_m", "h_m", "k_m")},
        "ph_qual": rng.choice(["AAA", "AAB", "ABC", "BCU", "UBC"], rows, p=[0.45, 0.2, 0.15, 0.15, 0.05]),
        "mp_flg": np.zeros(rows, int),
    }


def like_gaia(stars: Columns, rng: np.random.Generator) -> Columns:
    """Three rows in five are brighter than G = 20, and one in five has no motion."""
    rows = len(stars["ra"])
    g, still = 21 - rng.exponential(2, rows), rng.random(rows) < 0.19
    colour = rng.normal(0.7, 0.2, rows)
    bands = {"g": g, "bp": g + colour, "rp": g - colour}
    return {
        "source_id": stars["_healpix_29"],
        "ra": stars["ra"],
        "dec": stars["dec"],
        **{name: np.where(still, np.nan, rng.normal(0, 5, rows)) for name in ("pmra", "pmdec")},
        "ref_epoch": np.full(rows, 2016.0),
        **{f"phot_{band}_mean_mag": mag.astype(np.float32) for band, mag in bands.items()},
    }


SURVEYS = {"2mass_4-5.6arcmin": (470_992_970, like_2mass), "gaia_deep": (1_811_709_771, like_gaia)}


def measure(recipe: str, hats: Path, work: Path, cache: Path) -> list[object]:
    out = work / recipe
    harness.timed_build(recipe, out, "--catalog", hats, "--cone", 45, 10, 1)  # compiles
    shutil.rmtree(out)

    def disk_bytes() -> int:
        return folder_bytes(work) + folder_bytes(cache)

    before = disk_bytes()
    with serving(hats.parent) as server, harness.sampled(lambda: disk_bytes() - before, SAMPLE_S) as sizes:
        usage = harness.timed_build(recipe, out, "--catalog", url := f"{server.url}/{hats.name}")
    clear_downloads(url)
    rows = solver.Index(out).manifest["ledger"]["rows_in"]
    measured = [f"{rows / 1e6:.1f} M", f"{server.bytes_sent / rows:.0f}", f"{usage.wall_s:.1f} s"]
    scaled = [f"{SHARES * size / 1e9:.1f} GB" for size in (server.bytes_sent, max(sizes), folder_bytes(out))]
    return [recipe, *measured, f"{usage.memory_bytes / 1e9:.2f} GB", *scaled, f"{SHARES * usage.wall_s / 60:.0f} min"]


def main() -> None:
    with harness.scratch(harness.arguments(__doc__).parse_args().keep) as folder:
        os.environ["SKY_INDEXER_CACHE"] = str(cache := folder / "cache")
        (work := folder / "built").mkdir(exist_ok=True)
        rows = []
        for recipe, (all_rows, restyle) in SURVEYS.items():
            if not (hats := folder / recipe).exists():
                write_hats(hats, CELLS, all_rows // (SHARES * CELLS), columns=0, restyle=restyle)
            rows.append(measure(recipe, hats, work, cache))
        scaled = [f"{name}, x{SHARES}" for name in ("Transfer", "Peak disk", "Index", "Time")]
        harness.print_table(["Recipe", "Rows", "Bytes per row", "Time", "Peak memory", *scaled], rows)


if __name__ == "__main__":
    main()
