"""A HATS catalog of simulated stars with as many columns as a survey has."""

import os

import healpy
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

ORDER = 4
LEAF = f"dataset/Norder={ORDER}/Dir=0/Npix=1.parquet"
PUBLISHED = 1_700_000_000  # the files' date: one of this very second would not vouch for a cached copy


def write_hats(folder, cells=32, rows=3000, columns=150, groups=2, suffix=".parquet", restyle=None):
    """Fill the first nested cells, which lie around RA 45°, Dec 10°. With the suffix "/", each leaf is two files.

    `restyle(stars, rng)` gives a partition other columns.
    """
    rng = np.random.default_rng(1)
    leaves = folder / "dataset" / f"Norder={ORDER}" / "Dir=0"
    leaves.mkdir(parents=True)
    below = 4 ** (29 - ORDER)
    for cell in range(cells):
        index = np.sort(rng.integers(cell * below, (cell + 1) * below, rows))
        ra, dec = healpy.pix2ang(2**29, index, nest=True, lonlat=True)
        stars = {"_healpix_29": index, "id": cell * rows + np.arange(rows), "ra": ra, "dec": dec}
        stars["mag"] = rng.uniform(8, 16, rows).astype("f4")
        stars = restyle(stars, rng) if restyle else stars
        table = pa.table(stars | {f"extra_{at}": rng.random(rows, "f4") for at in range(columns - len(stars))})
        files = {f"Npix={cell}{suffix}": table}
        if suffix == "/":
            (leaves / f"Npix={cell}").mkdir()
            files = {f"Npix={cell}/a.parquet": table[: rows // 2], f"Npix={cell}/b.parquet": table[rows // 2 :]}
        for name, part in files.items():
            pq.write_table(part, leaves / name, row_group_size=rows // groups, use_dictionary=False)
            os.utime(leaves / name, (PUBLISHED, PUBLISHED))
    (folder / "partition_info.csv").write_text("Norder,Npix\n" + "".join(f"{ORDER},{cell}\n" for cell in range(cells)))
    (folder / "hats.properties").write_text(
        f"obs_collection=wide\nhats_col_ra=ra\nhats_col_dec=dec\nhats_nrows={cells * rows}\nhats_npix_suffix={suffix}\n"
    )
    return folder


def total_bytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def tier_bytes(index_folder):
    return {path.name: path.read_bytes() for path in index_folder.glob("tier-*")}
