"""The names of the files that a solve writes."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from solver.outcomes import FileOutcome

SUFFIXES = {
    "wcs": ".wcs",
    "image": ".solved.fits",
    "match_table": ".matches.csv",
    "plot": ".solved.png",
    "head": ".head",
    "corr": ".corr",
}
_FOR_A_WHOLE_FILE = ("image", "head")  # the other kinds are written for each detector


def output_stems(files: Sequence[Path], out: Path) -> list[str]:
    """A name for each file's outputs that no other file of the batch has, and that overwrites no input."""
    own = [Path(re.sub(r"\.(gz|bz2|xz|fz)$", "", file.name, flags=re.IGNORECASE)).stem for file in files]
    folder = out.resolve()
    inputs = {
        path.name.casefold()
        for file in files
        for path in (file.absolute(), file.resolve())
        if path.parent.resolve() == folder
    }
    ends = [suffix for kind, suffix in SUFFIXES.items() if kind != "corr"]  # which only the service writes
    wanted = {stem.casefold() for stem in own}
    taken: set[str] = set()
    stems = []
    for stem in own:
        numbered = (name for n in itertools.count(2) if (name := f"{stem}-{n}").casefold() not in wanted)
        for name in itertools.chain([stem], numbered):
            if name.casefold() not in taken and not any(name.casefold() + end in inputs for end in ends):
                break
        taken.add(name.casefold())
        stems.append(name)
    return stems


def output_paths(kind: str, stem: Path, outcomes: Sequence[FileOutcome]) -> list[Path]:
    """For each detector of a file, the path of its output of one kind."""
    parts = [""] * len(outcomes) if kind in _FOR_A_WHOLE_FILE else _name_parts(outcomes)
    return [Path(f"{stem}{part}{SUFFIXES[kind]}") for part in parts]


def _name_parts(outcomes: Sequence[FileOutcome]) -> list[str]:
    """What each detector adds to the stem. A table's cells are users' text, so only letters and digits are kept."""
    parts = [re.sub(r"[^a-z0-9]+", "-", outcome.part.lower().replace("=", ""))[:60] for outcome in outcomes]
    if len(set(parts)) < len(parts):
        parts = [f"{part}-{number}" for number, part in enumerate(parts, 1)]
    return [f".{part}" if part else "" for part in parts]
