"""Save a figure where a user asks for it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from catalogs.base.files import PathLike
from catalogs.base.publishing import publishing_file, require_writable
from catalogs.base.replacing import KEY_DIGITS, Claim, ResultOrigin
from indexer.drawing.canvas import house_style

_STAMP_FIELDS = {".png": "Comment", ".svg": "Description", ".pdf": "Subject"}  # of the metadata, by the format
_REMEDY = "give a folder or a .png file"
_STAMP = "sky-indexer input "
_STAMPED_WITHIN = 1 << 14  # bytes; but a PDF file has its metadata after its pages


def figure_stamp(key: str) -> str:
    """The text by which a figure says what input it shows."""
    return _STAMP + key


def stamped_key(path: Path) -> str | None:
    """The key in a figure's stamp, if it has one."""
    with path.open("rb") as file:
        content = file.read(-1 if path.suffix.lower() == ".pdf" else _STAMPED_WITHIN)
    found = re.search(rf"{_STAMP}([0-9a-f]{{{KEY_DIGITS}}})".encode(), content)
    return found[1].decode() if found else None


def _origin_of(path: Path) -> ResultOrigin | None:
    key = stamped_key(path)
    return ResultOrigin(key, "a figure of another input") if key else None


def figure_path(out: PathLike, name: str) -> Path:
    """The file that `out` asks for: itself if it names a picture, or else `name` in that folder."""
    return Path(out) if Path(out).suffix.lower() in _STAMP_FIELDS else Path(out, name)


@dataclass(frozen=True)
class FigureFile:
    """The place of a figure of the input `key`. Making one raises `InputError` unless it can be written there."""

    path: Path
    key: str
    force: bool = False

    def __post_init__(self) -> None:
        require_writable(self.path, self._claim, _REMEDY)

    @property
    def _claim(self) -> Claim:
        return Claim(self.key, _origin_of, self.force)

    def save(self, draw: Callable[[], Figure]) -> Path:
        suffix = self.path.suffix.lower()
        metadata = {_STAMP_FIELDS[suffix]: figure_stamp(self.key)}
        with house_style(), publishing_file(self.path, self._claim, _REMEDY) as draft:
            draw().savefig(draft, format=suffix[1:], facecolor="white", metadata=metadata)
        return self.path
