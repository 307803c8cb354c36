"""The mark near the start of every file of a report, by which it is told from a user's file of the same name."""

from pathlib import Path

SIGNATURE = "sky-indexer report"
FIGURE_NAME = r"(tier-\d\d-(density|statistics|close-up)|solve-rate|catalog-density)\.(png|fits)"
_SIGNED_WITHIN = 2880  # bytes: the first block of a FITS file


def is_signed(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return SIGNATURE.encode() in file.read(_SIGNED_WITHIN)
