"""Write each kind of output for a file's detectors. The writers are imported when they are needed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from catalogs.base.messages import Option
from solver.inputs import Frame, Picture
from solver.notices import Notice
from solver.outcomes import FileOutcome
from solver.output.names import output_paths

if TYPE_CHECKING:
    from solver.index.reader import Tier
    from solver.results import Solution

_NOTICEABLE_PX = 0.02  # that TAN-SIP or TPV may miss a header's calibration by, before the user is told


class SolvedFile(NamedTuple):
    """The outcomes of one file's detectors, which all have results, and what else their outputs may need."""

    outcomes: Sequence[FileOutcome]
    frames: Callable[[], Sequence[Frame]]  # a function, since only some outputs need pixels
    tiers: "Sequence[Tier]"


def write_output(kind: str, stem: Path, solved: SolvedFile) -> list[FileOutcome]:
    """Write one kind of output as far as the results allow. Returns the outcomes with its paths and its notices."""
    paths = output_paths(kind, stem, solved.outcomes)
    if kind == "image":
        return _write_copy(paths[0], solved)
    if kind == "head":
        return _write_head(paths[0], solved)
    return [_write_for_detector(kind, path, number, solved) for number, path in enumerate(paths)]


def _recorded(outcome: FileOutcome, kind: str, path: Path, notices: Sequence[Notice] = ()) -> FileOutcome:
    written = {**outcome.written, kind: path}
    return replace(outcome, written=written, output_notices=(*outcome.output_notices, *notices))


def _write_for_detector(kind: str, path: Path, number: int, solved: SolvedFile) -> FileOutcome:
    outcome = solved.outcomes[number]
    result = outcome.result
    assert result is not None
    if kind == "plot":
        from solver.output.overlay import write_overlay

        write_overlay(result, solved.frames()[number], solved.tiers, path)
        return _recorded(outcome, kind, path)
    if not result:
        return outcome
    if kind == "wcs":
        from solver.output.fits_files import write_wcs

        write_wcs(result, path)
        needs_tables = result.calibration and result.calibration.lookup_tables
        return _recorded(outcome, kind, path, _approximation_notices(result, path) if needs_tables else ())
    if kind == "corr":
        from solver.output.correspondences import write_correspondences

        write_correspondences(result, solved.tiers, path)
    else:
        from solver.output.matches import write_matches

        write_matches(result, solved.tiers, path)
    return _recorded(outcome, kind, path)


def _write_head(path: Path, solved: SolvedFile) -> list[FileOutcome]:
    from solver.output.head import write_head

    solutions = [outcome.result or None for outcome in solved.outcomes]
    if any(solutions):
        write_head(solved.frames(), solutions, path)
    return [
        _recorded(outcome, "head", path, _approximation_notices(outcome.result, path)) if outcome.result else outcome
        for outcome in solved.outcomes
    ]


def _write_copy(path: Path, solved: SolvedFile) -> list[FileOutcome]:
    from solver.output.solved_copy import write_solved_copy

    outcomes = list(solved.outcomes)
    if not any(outcome.result for outcome in outcomes):
        return outcomes
    each = zip(outcomes, solved.frames(), strict=True)
    pictures = [(outcome.result, frame) for outcome, frame in each if outcome.result and isinstance(frame, Picture)]
    if not pictures:
        notice = Notice("no_pixels", "a source list has no pixels, so {} writes nothing", Option("copy"))
        return [replace(outcomes[0], output_notices=(*outcomes[0].output_notices, notice)), *outcomes[1:]]
    write_solved_copy(pictures, outcomes[0].file, path)
    return [_recorded(outcome, "image", path) if outcome.result else outcome for outcome in outcomes]


def _approximation_notices(solution: "Solution", path: Path) -> list[Notice]:
    if not solution.sip_miss_px > _NOTICEABLE_PX:
        return []
    text = (
        "{} holds a polynomial, which follows the header's distortion to {:.2g} pixels; "
        "the copy that {} writes has it exactly"
    )
    return [Notice("approximate_wcs", text, path.name, solution.sip_miss_px, Option("copy"))]
