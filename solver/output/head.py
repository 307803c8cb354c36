"""Solutions as a `.head` file: header cards as text, which SWarp and SCAMP read in place of a picture's own."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from catalogs.base.streams import open_bytes
from catalogs.fits.writing import Card, card_text
from solver.inputs import Picture, SourceList
from solver.inputs.choosing import some_of
from solver.output.file_images import every_hdu, uncorrected_detectors
from solver.output.series import series_axes
from solver.output.tpv import tpv_cards
from solver.results import Solution


def write_head(
    frames: Sequence[Picture | SourceList],
    solutions: Sequence[Solution | None],
    path: Path,
    source: Path,
    marks: Sequence[Card] = (),
) -> None:
    """Write a section of cards, with the `marks`, for each detector of the file `source`.

    SWarp takes the n-th section for extension n, so a picture's other extensions get empty sections. The detectors of a
    source list come in their order. Raises `InputError` unless the file would hold for all that SWarp reads.
    """
    solved = [(frame, solution) for frame, solution in zip(frames, solutions, strict=True) if solution]
    if len(solved) < len(frames):
        raise _mixing(f"only {len(solved)} of the {len(frames)} detectors solved", "use the .wcs files of those")
    _check_whole_file(source, solved)
    sections: dict[int, list[Card]] = {}
    for at, (frame, solution) in enumerate(solved):
        place = max((frame.hdu or 0) - 1, 0) if isinstance(frame, Picture) else at
        if place in sections:
            raise InputError(
                "the .head file is not written, because SWarp would give the pictures in HDU 0 and HDU 1 the same "
                "section of it",
                Message("put each in a file of its own, and solve those with {}", Option("join")),
            )
        sections[place] = [*_cards(solution, frame.header), *marks]
    lines = []
    for place in range(max(sections) + 1):
        lines += [*(card_text(*card).rstrip() for card in sections.get(place, [])), "END     "]
    path.write_text("\n".join(lines) + "\n", encoding="ascii", newline="\n")


def _mixing(reason: str, remedy: str) -> InputError:
    problem = f"the .head file is not written, because {reason}, and SWarp would mix the corrected with the uncorrected"
    return InputError(problem, remedy)


def _check_whole_file(source: Path, solved: Sequence[tuple[Picture | SourceList, Solution]]) -> None:
    """Refuse if the file has detectors or planes that were not tried."""
    with open_bytes(source) as stream:
        hdus = every_hdu(stream, source)
    numbers = {frame.hdu for frame, _ in solved if frame.hdu is not None}
    if isinstance(solved[0][0], Picture):
        left = uncorrected_detectors(hdus, numbers)
    else:
        left = [hdu for hdu in hdus if hdu.cards.get("EXTNAME") == "LDAC_OBJECTS" and hdu.index not in numbers]
    if left:
        remedy = Message("solve all the detectors, with {}", Option("hdu", "all"))
        raise _mixing(f"HDU {some_of([hdu.index for hdu in left])} of {source} was not solved", remedy)
    for frame, solution in solved:
        if (
            isinstance(frame, Picture)
            and frame.hdu is not None
            and series_axes(source, hdus[frame.hdu], frame, solution)
        ):
            raise InputError(
                f"the .head file is not written, because SWarp would give one plane's WCS to all those of {source}",
                Message("first take out one plane, with {}", Option("copy")),
            )


def _cards(solution: Solution, header: Mapping[str, object]) -> list[Card]:
    """The cards are laid over the picture's own, so any term of TPV that it had must be replaced too."""
    fit = solution.astrometry
    if fit.projection != "TAN" and fit.distortion:
        raise InputError(
            f"the .head file is not written, because SWarp cannot add a polynomial to the projection {fit.projection}, "
            "and this lens needs one",
            Message("use the .wcs file, or {}", Option("copy")),
        )
    cards = tpv_cards(fit) if fit.projection == "TAN" else fit.cards()
    written = {keyword for keyword, _, _ in cards}
    stale = [keyword for keyword in header if re.fullmatch(r"PV[12]_\d+", keyword) and keyword not in written]
    return [*cards, *((keyword, 0.0, "") for keyword in stale), ("EQUINOX", 2000.0, ""), *solution.provenance_cards()]
