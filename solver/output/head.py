"""Solutions as a `.head` file: header cards as text, which SWarp and SCAMP read in place of a picture's own."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from catalogs.fits.writing import Card, card_text
from solver.inputs import Picture, SourceList
from solver.notices import Notice
from solver.output.tpv import tpv_cards
from solver.results import Solution


def write_head(
    frames: Sequence[Picture | SourceList], solutions: Sequence[Solution | None], path: Path, marks: Sequence[Card] = ()
) -> list[Notice]:
    """Write a section of cards for each detector of a file. That of an unsolved one is empty.

    SWarp takes the n-th section for extension n, so a picture's other extensions get empty sections. The detectors of a
    source list come in their order.
    """
    sections: dict[int, list[Card]] = {}
    for at, (frame, solution) in enumerate(zip(frames, solutions, strict=True)):
        place = max((frame.hdu or 0) - 1, 0) if isinstance(frame, Picture) else at
        if place in sections:
            raise InputError(
                "the .head file is not written, because SWarp would give the pictures in HDU 0 and HDU 1 the same "
                "section of it",
                Message("put each in a file of its own, and solve those with {}", Option("join")),
            )
        sections[place] = [*_cards(solution, frame.header), *marks] if solution else []
    lines = []
    for place in range(max(sections) + 1):
        lines += [*(card_text(*card).rstrip() for card in sections.get(place, [])), "END     "]
    path.write_text("\n".join(lines) + "\n", encoding="ascii", newline="\n")
    return []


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
