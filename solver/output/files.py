"""The files that a solve writes: their names, and which writer makes each."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from solver.inputs import Picture, SourceList

if TYPE_CHECKING:
    from solver.index.reader import Tier
    from solver.results import Result, Solution

SUFFIXES = {
    "wcs": ".wcs",
    "image": ".solved.fits",
    "match_table": ".matches.csv",
    "plot": ".solved.png",
    "head": ".head",
}
_NOTICEABLE_PX = 0.02  # that TAN-SIP or TPV may miss a header's calibration by, before the user is told


@dataclass
class FileOutcome:
    """What became of one file, or of one of its detectors."""

    file: Path
    result: "Result | None" = None
    error: str | None = None
    written: dict[str, Path] = field(default_factory=dict)
    hdu: int | None = None
    detector: str | None = None  # of a source list that pools several
    part: str = ""  # names it among the detectors of its file, if there are several
    plane: int | None = None  # of a picture

    @property
    def label(self) -> str:
        return f"{self.file}[{self.part}]" if self.part else str(self.file)

    def as_json(self) -> dict[str, Any]:
        fields = {"status": "bad_input", "seconds": {}} if self.result is None else self.result.as_json()
        if self.error:
            fields |= {"status": "bad_input" if self.result is None else "not_written", "reason": self.error}
        paths = {kind: str(path) for kind, path in self.written.items()}
        return {
            "file": str(self.file),
            "hdu": self.hdu,
            "plane": self.plane,
            "detector": self.detector,
            **fields,
            **paths,
        }


def detector_outcomes(file: Path, frames: Sequence[Picture | SourceList]) -> list[FileOutcome]:
    """An outcome, as yet without a result, for each detector of a file."""
    several_hdus = len({frame.hdu for frame in frames}) > 1
    outcomes = []
    for frame in frames:
        detector = frame.detector if isinstance(frame, SourceList) else None
        plane = frame.plane if isinstance(frame, Picture) else None
        part = ",".join(filter(None, [f"hdu{frame.hdu}" * several_hdus, detector]))
        outcomes.append(FileOutcome(file, hdu=frame.hdu, detector=detector, part=part, plane=plane))
    return outcomes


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
    wanted = {stem.casefold() for stem in own}
    taken: set[str] = set()
    stems = []
    for stem in own:
        numbered = (name for n in itertools.count(2) if (name := f"{stem}-{n}").casefold() not in wanted)
        for name in itertools.chain([stem], numbered):
            if name.casefold() not in taken and not any(name.casefold() + end in inputs for end in SUFFIXES.values()):
                break
        taken.add(name.casefold())
        stems.append(name)
    return stems


def write_outputs(
    kind: str, stem: Path, outcomes: Sequence[FileOutcome], frames: Sequence[Picture | SourceList], tiers: "list[Tier]"
) -> None:
    """Write one kind of output for the detectors of one file, as far as their results allow, and record its paths."""
    if kind in ("image", "head"):
        path = Path(f"{stem}{SUFFIXES[kind]}")
        if _write_for_file(kind, path, outcomes, frames):
            for outcome in outcomes:
                outcome.written |= {kind: path} if outcome.result else {}
        return
    for part, outcome, frame in zip(_name_parts(outcomes), outcomes, frames, strict=True):
        path = Path(f"{stem}{part}{SUFFIXES[kind]}")
        if outcome.result is not None and _write_for_detector(kind, path, outcome.result, frame, tiers):
            outcome.written[kind] = path


def _name_parts(outcomes: Sequence[FileOutcome]) -> list[str]:
    """What each detector adds to the stem. A table's cells are users' text, so only letters and digits are kept."""
    parts = [re.sub(r"[^a-z0-9]+", "-", it.part.lower().replace("=", ""))[:60] for it in outcomes]
    if len(set(parts)) < len(parts):
        parts = [f"{part}-{number}" for number, part in enumerate(parts, 1)]
    return [f".{part}" if part else "" for part in parts]


def _write_for_detector(
    kind: str, path: Path, result: "Result", frame: Picture | SourceList, tiers: "list[Tier]"
) -> bool:
    if kind == "plot":
        from solver.output.overlay import write_overlay

        write_overlay(result, frame, tiers, path)
    elif not result:
        return False
    elif kind == "match_table":
        from solver.output.matches import write_matches

        write_matches(result, tiers, path)
    else:
        from solver.output.fits_files import write_wcs

        write_wcs(result, path)
        if result.calibration and result.calibration.lookup_tables:
            _note_approximation(result, path)
    return True


def _write_for_file(
    kind: str, path: Path, outcomes: Sequence[FileOutcome], frames: Sequence[Picture | SourceList]
) -> bool:
    solutions = [outcome.result or None for outcome in outcomes]
    solved = [(solution, frame) for solution, frame in zip(solutions, frames, strict=True) if solution]
    if not solved:
        return False
    if kind == "head":
        from solver.output.head import write_head

        write_head(frames, solutions, path)
        for solution, _ in solved:
            _note_approximation(solution, path)
        return True
    if pictures := [(solution, frame) for solution, frame in solved if isinstance(frame, Picture)]:
        from solver.output.solved_copy import write_solved_copy

        write_solved_copy(pictures, outcomes[0].file, path)
    else:
        solved[0][0].notices.append("a source list has no pixels, so --copy writes nothing")
    return bool(pictures)


def _note_approximation(solution: "Solution", path: Path) -> None:
    if solution.sip_miss_px > _NOTICEABLE_PX:
        solution.notices.append(
            f"{path.name} holds a polynomial, which follows the header's distortion to {solution.sip_miss_px:.2g} "
            "pixels; the copy that --copy writes has it exactly"
        )
