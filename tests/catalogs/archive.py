"""Simulated surveys under their archives' names, with all that makes it hard to fetch only the brightest stars."""

import functools
from pathlib import Path

import numpy as np
import pyarrow as pa
import yaml

from catalogs.surveys.profile import load_profile
from tests.skies import random_stars

TIER = {"diameter_arcmin": [8, 11]}
ROWS_PER_DEG2 = 20 * 10 * (60 / 8) ** 2  # 20 times what that tier keeps
PATCHES = {"ordinary": (188.0, 14.45), "across RA 0": (0.1, -50.0), "pole": (70.0, 89.8)}
PATCH_DEG = 1.1


def profile_with_table(survey, table):
    """Save a copy of a survey's profile whose table has a name that DaCHS allows, and return its path."""
    profile = load_profile(survey).model_dump(mode="json", exclude={"parquet"})
    profile["archive"] |= {"table": table, "url": "http://127.0.0.1:9/tap"}
    Path("profile.yaml").write_text(yaml.safe_dump(profile))
    return "profile.yaml"


def crowded_stars(centres):
    """Stars around some centres. One in ten has a twin within an arcsecond, of nearly the same magnitude."""
    rng = np.random.default_rng(0)
    count = round(ROWS_PER_DEG2 * np.pi * PATCH_DEG**2 / 1.1)
    patches = [random_stars(count, *centre, PATCH_DEG, seed) for seed, centre in enumerate(centres)]
    ra, dec, mag = (np.concatenate([patch[name] for patch in patches]) for name in ("ra", "dec", "mag"))
    twins = np.flatnonzero((rng.random(len(ra)) < 0.1) & (dec < 89.999))
    ra = np.r_[ra, ra[twins]]
    dec = np.r_[dec, dec[twins] + rng.uniform(-1, 1, len(twins)) / 3600]
    return ra, dec, np.r_[mag, mag[twins] + rng.normal(0, 0.3, len(twins)).round(2)], rng


def with_gaps(values, share, rng, kind=np.float32):
    return pa.array(values.astype(kind), mask=rng.random(len(values)) < share)


@functools.cache
def gaia_rows():
    """Some stars lack G, or have 0 for it. Some have no motion or no epoch, and some move by arcminutes."""
    ra, dec, mag, rng = crowded_stars(PATCHES.values())
    count = len(ra)
    motions = rng.normal(0, 1, (2, count)) * rng.choice([20, 500, 4000], count, p=[0.97, 0.025, 0.005])
    return {
        "source_id": 2**62 + np.arange(count),
        "ra": ra,
        "dec": dec,
        "pmra": with_gaps(motions[0], 0.1, rng, float),
        "pmdec": with_gaps(motions[1], 0.01, rng, float),
        "ref_epoch": np.full(count, 2016.0),
        "phot_g_mean_mag": with_gaps(np.where(rng.random(count) < 0.02, 0, mag), 0.05, rng),
        "phot_bp_mean_mag": with_gaps(mag + rng.normal(0.5, 0.5, count), 0.2, rng),
        "phot_rp_mean_mag": with_gaps(mag - rng.normal(0.7, 0.5, count), 0.4, rng),
        "ruwe": rng.lognormal(0, 0.3, count).astype(np.float32),
        "parallax": rng.normal(1, 1, count),
    }


@functools.cache
def usnob_rows():
    """Every plate has gaps, and a fifth of the rows are flagged as diffraction spikes."""
    ra, dec, mag, rng = crowded_stars([PATCHES["ordinary"]])
    count = len(ra)
    colours = {"B1mag": 1.2, "R1mag": 0, "B2mag": 1.2, "R2mag": 0, "Imag": -0.6}
    return {
        "USNO-B1.0": [f"1044-{at:07}" for at in range(count)],
        "RAJ2000": ra,
        "DEJ2000": dec,
        "pmRA": 2 * rng.integers(0, 20, count),
        "pmDE": 2 * rng.integers(0, 20, count),
        "Ndet": rng.integers(0, 6, count),
        "Flags": pa.array(rng.choice(["M", "s", "Ys", "Y", "MY"], count, p=[0.3, 0.1, 0.1, 0.3, 0.2])),
        **{name: with_gaps(mag + rng.normal(it, 0.4, count), 0.3, rng) for name, it in colours.items()},
    }
