"""The report's figures for programs: JSON, and HEALPix maps in FITS."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
from astropy.io import fits

from indexer.evaluation import CurvePoint
from indexer.report.measurements import Histogram, Survey, TierSurvey
from indexer.report.verdict import SolveRate, Verdict, state_of
from indexer.signature import SIGNATURE
from solver.index.manifest import Json
from solver.index.reader import Index

_FROM_MANIFEST = (
    "patterns_per_pass",
    "patterns_per_relaxed_pass",
    "tiles",
    "stars_over_cap_at_borders",
    "most_uses_before_relaxing",
)


def _histogram(histogram: Histogram) -> Json:
    return {"edges": histogram.edges.round(5).tolist(), "shares": histogram.shares.round(6).tolist()}


def _tier(surveyed: TierSurvey, area_deg2: float) -> Json:
    tier, shapes = surveyed.tier, surveyed.shapes
    return {
        **{key: tier.entry[key] for key in ("diameter_arcmin", "nside", "stars", "patterns", "bytes")},
        "state": state_of(surveyed, area_deg2),
        "map_nside": surveyed.coverage.nside,
        "area_deg2": surveyed.coverage.area_deg2,
        "typical_stars_per_cell": surveyed.typical_stars,
        "typical_patterns_per_cell": surveyed.typical_patterns,
        "thin_share": surveyed.thin_share,
        "holes": len(surveyed.holes),
        **{key: tier.entry.get(key) for key in _FROM_MANIFEST},
        "reuse": surveyed.reuse.round(7).tolist(),
        "diameters_arcmin": shapes and _histogram(shapes.diameters_arcmin),
        "star_magnitudes": shapes and _histogram(shapes.star_mags),
        "faintest_magnitudes": shapes and _histogram(shapes.faintest_mags),
        "code_space": shapes and shapes.code_space.round(6).tolist(),
    }


def report_json(survey: Survey, rate: SolveRate, verdict: Verdict) -> bytes:
    manifest = survey.index.manifest
    record = {
        "format": SIGNATURE,
        "name": survey.index.name,
        "simulated": survey.index.simulated,
        "index_sha256": manifest["sha256"],
        "verdict": verdict.headline,
        "findings": [finding._asdict() for finding in verdict.findings],
        "area_deg2": survey.area_deg2,
        "holes": [asdict(hole) for hole in survey.holes],
        "solve_rate": [point._asdict() for point in rate.curve],
        "solve_rate_note": rate.note,
        **{key: manifest[key] for key in ("recipe", "catalogs", "ledger")},
        "tiers": [_tier(tier, survey.area_deg2) for tier in survey.tiers],
    }
    return json.dumps(record, indent=1).encode() + b"\n"


def earlier_curve(path: Path, index: Index) -> list[CurvePoint]:
    """The curve in a report's JSON file, if that is readable and describes this very index."""
    try:
        record = json.loads(path.read_bytes())
        if record["index_sha256"] == index.manifest["sha256"]:
            return [CurvePoint(**point | {"interval": tuple(point["interval"])}) for point in record["solve_rate"]]
    except (OSError, ValueError, KeyError, TypeError):
        pass
    return []


def write_healpix(path: Path, nside: int, pixels: np.ndarray, simulated: bool, **counts: np.ndarray) -> None:
    """Counts a pixel as a HEALPix table: of the whole sky if all is covered, or else of the listed pixels alone."""
    whole = len(pixels) == 12 * nside * nside
    columns = ({} if whole else {"PIXEL": pixels}) | counts
    kinds = [(name, ">i8" if name == "PIXEL" else ">i4") for name in columns]
    table = np.empty(len(pixels), kinds)
    for name, values in columns.items():
        table[name] = values
    header = fits.BinTableHDU(table[:0], name="DENSITY").header
    header.update(NAXIS2=len(table), PIXTYPE="HEALPIX", ORDERING="RING", COORDSYS="C", NSIDE=nside)
    header.update(INDXSCHM="IMPLICIT" if whole else "EXPLICIT", OBJECT="FULLSKY" if whole else "PARTIAL")
    if whole:
        header.update(FIRSTPIX=0, LASTPIX=len(pixels) - 1)
    header.update({f"TUNIT{at}": "count" for at, name in enumerate(columns, 1) if name != "PIXEL"})
    header["SIMULATE"] = simulated, "T if the stars are simulated"
    primary = fits.PrimaryHDU().header
    primary.update(EXTEND=True, CREATOR=SIGNATURE)
    with path.open("wb") as file:  # astropy would copy the table twice
        file.write((primary.tostring() + header.tostring()).encode("ascii"))
        table.tofile(file)
        file.write(bytes(-table.nbytes % 2880))
