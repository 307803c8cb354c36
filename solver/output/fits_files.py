"""A solution as a FITS header."""

from pathlib import Path

from catalogs.base.files import replacing
from catalogs.fits.writing import write_primary
from solver.results import Solution


def write_wcs(solution: Solution, path: Path) -> None:
    """Write a header-only FITS file."""
    with replacing(path) as scratch, scratch.open("wb") as file:
        write_primary(file, solution.cards())
