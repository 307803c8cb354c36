"""Choose among the images of one file, and say which was chosen."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from catalogs.base.errors import InputError
from catalogs.base.messages import Option
from catalogs.base.wording import counted, listed
from solver.inputs.other_images import likely_planes
from solver.notices import Notice

# An image with this many times fewer pixels than another is a preview of it.
PREVIEW_RATIO = 16
_MOST_LISTED = 6
# The words with which pipelines name the planes that accompany a picture.
_AUXILIARY = re.compile(
    r"\w*(MASK|WEIGHT|THUMB|PREVIEW|REJECTION|VARIANCE|UNCERT|ERROR|QUAL)\w*|MSK|BPM|BADPIX|DQ|\w+DQ|FLAGS?|FLG|WHT|WGT|WT"
    r"|ERRS?|UNC|I?VAR|INVVAR|SIG|SIGMA|RMS|NOISE|STD\w*|STAT|CON|CTX|CONTEXT|CONF|EXP|EXP(MAP|TIME)|COV|COVERAGE|AREA"
    r"|SAMP|TIME|BKG|BACKGROUND|SKY|FLAT|DARK|BIAS|PSF|SEG\w*|SLOPEMAP|MAXFRAME|WCSDVARR|D2IMARR"
)
_SCIENCE = ("SCI", "SCIENCE")


class ImageEntry(NamedTuple):
    """What a file says about one of its images."""

    number: int
    name: str
    pixels: int

    @property
    def words(self) -> list[str]:
        return re.findall(r"[A-Z][A-Z0-9]*", re.sub(r"\d+\b", "", self.name.upper()))

    @property
    def is_auxiliary(self) -> bool:
        """Whether its name is that of a mask, a map of weights or errors, a preview or the like."""
        return any(map(_AUXILIARY.fullmatch, self.words))

    def __str__(self) -> str:
        return f"{self.number} ({self.name})" if self.name else str(self.number)


def science_images(entries: Sequence[ImageEntry]) -> list[ImageEntry]:
    """The images that are named as science, or else those that are neither auxiliary nor previews."""
    plausible = [entry for entry in entries if not entry.is_auxiliary] or entries
    largest = max(entry.pixels for entry in plausible)
    named = [entry for entry in plausible if any(word in _SCIENCE for word in entry.words)]
    return named or [entry for entry in plausible if entry.pixels * PREVIEW_RATIO > largest]


def some_of(items: Sequence[object]) -> str:
    """The first few items, for a message."""
    shown = [str(item) for item in items[:_MOST_LISTED]]
    return listed(shown if len(items) == len(shown) else [*shown, f"{len(items) - len(shown):,} more"])


def choice_notice(entries: Sequence[ImageEntry], chosen: ImageEntry, noun: str, keyword: str) -> list[str]:
    """A sentence that says which image is solved, unless there is only one. `keyword` is the option that chooses."""
    if not (others := [entry for entry in entries if entry != chosen]):
        return []
    choice = f"solving {noun} {chosen}, not {some_of(others)}"
    return [
        Notice(
            "image_chosen", "the file has {:,} images: {}; {} chooses another", len(entries), choice, Option(keyword)
        )
    ]


class PlaneChoice(NamedTuple):
    """The plane, page or frame to solve; what to tell the user; and others to try, unless the user chose."""

    number: int = 0
    notices: tuple[str, ...] = ()
    others: tuple[int, ...] = ()


def chosen_plane(entries: Sequence[ImageEntry], asked: int | None, noun: str, path: Path) -> PlaneChoice:
    """The page or frame that was asked for; or else the science image, with a notice."""
    if asked is not None:
        return PlaneChoice(_checked_plane(len(entries), asked, noun, path))
    chosen, *others = science_images(entries)
    alike = likely_planes([entry.number for entry in others if entry.pixels == chosen.pixels])
    return PlaneChoice(chosen.number, tuple(choice_notice(entries, chosen, noun, "plane")), alike)


def plane_of_series(count: int, asked: int | None, noun: str, path: Path) -> PlaneChoice:
    """As `chosen_plane`, for images that are all alike."""
    if asked is not None:
        return PlaneChoice(_checked_plane(count, asked, noun, path))
    text = "the picture has {:,} {}s: solving the first; {} chooses another, from 0 to {}"
    notice = Notice("image_chosen", text, count, noun, Option("plane"), count - 1)
    return PlaneChoice(0, (notice,), likely_planes(range(1, count))) if count > 1 else PlaneChoice()


def _checked_plane(count: int, asked: int, noun: str, path: Path) -> int:
    if not 0 <= asked < count:
        raise InputError(f"{path} has {counted(count, noun)}, and none is number {asked}", f"give 0 to {count - 1}")
    return asked
