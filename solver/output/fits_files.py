"""A solution as a FITS header."""

from collections.abc import Sequence
from pathlib import Path

from catalogs.fits.writing import Card, write_primary
from solver.results import Solution


def write_wcs(solution: Solution, path: Path, marks: Sequence[Card] = ()) -> None:
    """Write a header-only FITS file."""
    with path.open("wb") as file:
        write_primary(file, [*solution.cards(), *marks])
