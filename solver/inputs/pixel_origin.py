"""The coordinate that a source list gives to the centre of the first pixel, from the program that its columns show."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from catalogs.base.messages import Option
from solver.inputs.source_columns import plain
from solver.notices import Notice


class _Program(NamedTuple):
    """A program's origin, the name of its x column, and a column that it also writes. Names are as `plain` gives."""

    name: str
    origin: int
    x_column: str
    companion: str = ".*"


# The first match wins.
_PROGRAMS = (
    _Program("SExtractor", 1, r".*x(win|psf|model|peak)?image(dbl)?"),
    _Program("the LSST pipelines", 0, r"(base|slot|ext).*x"),
    _Program("the LSST pipelines", 0, r"(centroid)?x", r"coordra"),
    _Program("SEP", 0, r"x(c?peak)?", r"tnpix|cflux|cpeak|xcpeak"),
    _Program("photutils and the JWST pipeline", 0, r".*xcentroid(win|quad)?|xfit"),
    _Program("photutils", 0, r"xcenter", r"aperturesum.*"),
    _Program("photutils", 0, r"xpeak", r"peakvalue"),
    _Program("IRAF", 1, r"xcenter", r"merr\d*|sround|cier|pier\d*"),
)


def chosen_origin(given: int | None, x_column: str, names: Sequence[str], table_format: str, notices: list[str]) -> int:
    """The origin that the caller gave, or else that of the program which wrote the list, or else 1."""
    if given is not None:
        return given
    keys = [plain(name) for name in names]
    for program in _PROGRAMS:
        if re.fullmatch(program.x_column, plain(x_column)) and any(
            re.fullmatch(program.companion, key) for key in keys
        ):
            text = "taking {} as {}-based, as in lists from {}; {} says otherwise"
            other = Option("origin", 1 - program.origin)
            notices.append(Notice("origin_assumed", text, x_column, program.origin, program.name, other))
            return program.origin
    if table_format not in ("FITS", "DAOPHOT"):  # These formats count from 1.
        text = "taking {} as 1-based; give {} if the first pixel's centre is (0, 0)"
        notices.append(Notice("origin_assumed", text, x_column, Option("origin", 0)))
    return 1
