"""The programs that write source lists: how each is recognised, and how it counts pixels."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from catalogs.tables import Table
from solver.inputs.list_frame import ListFrame
from solver.inputs.source_columns import Brightness, brightness_kind, plain
from solver.notices import Notice


class Writer(NamedTuple):
    """A program that writes source lists. It is recognised by the x column that is read, and by further `marks`.

    Those are patterns with spaces between them, and each must match one of the table's marks. A table has a mark
    for each column, which is its name as `plain` gives it, and the marks format=NAME, extension=NAME and keyword=NAME.
    """

    name: str
    origin: float  # the coordinate of the centre of the first pixel
    x_column: str  # a pattern for the name as `plain` gives it; or the exact name, if there is a `y_column`
    marks: str = ""
    y_column: str = ""  # only where the usual names would not find the positions
    magnitudes: tuple[str, ...] = ()  # the columns of brightness to prefer, the best first
    fluxes: tuple[str, ...] = ()  # the same, for a list that has none of those
    is_flipped: bool = False  # whether y runs down from the last row of a FITS picture
    is_certain: bool = False  # whether the marks leave no doubt, so that no notice is needed
    detector_column: str = ""  # of detectors that lie side by side in the list, but not on the sky
    remark: str = ""  # for the notice

    def brightness_kind(self, name: str) -> Brightness | None:
        """Whether a column holds fluxes or magnitudes, if its name says so."""
        return "magnitude" if name in self.magnitudes else "flux" if name in self.fluxes else brightness_kind(name)


_BOTTOM_UP = "it counts the rows of a JPEG, PNG or TIFF from the bottom"
# A program that shows a FITS picture with its first row at the bottom does not turn other formats over.
_UNFLIPPED = Message("if the picture was a JPEG, PNG or TIFF, give {}", Option("origin", 0.5))
_HST1PASS = Writer("hst1pass", 1, "x", r"format=hst1pass", "y", tuple("mMwW"), tuple("zZPp"), is_certain=True)
# The first match wins.
WRITERS = (
    Writer("Astrometry.net", 1, r"x", r"keyword=(ANRUN|AN_FILE|ESTSIGMA|SRCEXT)", is_certain=True),
    Writer("Astrometry.net", 1, r"fieldx", r"indexra", is_certain=True),
    Writer("StellarSolver", 1, r"x(image)?", r"extension=SEXTRACTOR_FILE", is_certain=True),
    Writer("DAOPHOT", 1, r".*", r"format=DAOPHOT", is_certain=True),
    Writer("DOLPHOT", 0.5, r"x", r"format=DOLPHOT"),
    Writer("TweakReg", 1, r"x", r"format=TweakReg", is_certain=True),
    _HST1PASS._replace(detector_column="chip"),
    _HST1PASS._replace(x_column="X", y_column="Y", detector_column="chip"),  # corrected for charge transfer
    _HST1PASS._replace(x_column="u", y_column="v"),  # corrected for distortion, and for the gaps between the chips
    _HST1PASS._replace(x_column="U", y_column="V"),
    Writer("DeepSkyStacker", 0, r"x", r"format=DeepSkyStacker"),
    Writer("Siril", 0.5, r"x", r"star layer", is_flipped=True),
    Writer("Siril", 0.5, "x0", r"a b fwhmx angle rmse", "y0", is_flipped=True),
    Writer("ASTAP", 1, r"x", r"hfd snr", remark=_BOTTOM_UP),
    Writer("N.I.N.A.", 0, "Position.X", r"hfr", "Position.Y", fluxes=("AverageBrightness", "MaxBrightness")),
    Writer("PixInsight", 0.5, "cx", r"viewid|starid", "cy", fluxes=("flux", "A")),
    Writer("AstroImageJ", 1, "X(FITS)", y_column="Y(FITS)", fluxes=("Source-Sky",), is_certain=True),
    Writer("AstroImageJ", 0.5, "X(IJ)", y_column="Y(IJ)", fluxes=("Source-Sky",), is_flipped=True),
    Writer("SExtractor", 1, r".*x(win|psf|model|peak)?image(dbl)?"),
    Writer("the Hubble Advanced Products", 0, r"xcent(er|roid)", r"magap\d.*", magnitudes=("MagSegment", "MagAp2")),
    Writer("the LSST pipelines", 0, r"(base|slot|ext).*x"),
    Writer("the LSST pipelines", 0, r"(centroid)?x", r"coordra"),
    Writer("SEP", 0, r"x(c?peak)?", r"tnpix|cflux|cpeak|xcpeak"),
    Writer("photutils and the JWST pipeline", 0, r".*xcentroid(win|quad)?|xfit"),
    Writer("photutils", 0, r"xcenter", r"aperturesum.*"),
    Writer("photutils", 0, r"xpeak", r"peakvalue"),
    Writer("IRAF", 1, r"xcenter", r"merr\d*|sround|cier|pier\d*"),
)
UNKNOWN_WRITER = Writer("", 1, r".*")


def own_positions(table: Table) -> tuple[str, str] | None:
    """The x and y columns, if the table is that of a program which has its own names for them."""
    names = {column.name for column in table.columns}
    named = [writer for writer in WRITERS if {writer.x_column, writer.y_column} <= names]
    return (writer.x_column, writer.y_column) if (writer := _first_shown(table, named)) else None


def writer_of(table: Table, x_column: str) -> Writer:
    """The program that wrote a table's `x_column`."""
    name = table.column(x_column).name
    key = plain(name)
    possible = [it for it in WRITERS if (it.x_column == name if it.y_column else re.fullmatch(it.x_column, key))]
    return _first_shown(table, possible) or UNKNOWN_WRITER


def _first_shown(table: Table, writers: Sequence[Writer]) -> Writer | None:
    marks = [plain(column.name) for column in table.columns]
    marks += [f"format={table.format}", f"extension={table.keyword('EXTNAME').upper()}"]
    marks += [f"keyword={keyword}" for keyword in table.meta]
    for writer in writers:
        if all(any(re.fullmatch(pattern, mark) for mark in marks) for pattern in writer.marks.split()):
            return writer
    return None


def origin_notices(writer: Writer, x_column: str) -> list[Notice]:
    """What to tell a user who has given no origin."""
    if writer.is_certain:
        return []
    if writer is UNKNOWN_WRITER:
        text = "taking {} as 1-based; give {} if the first pixel's centre is (0, 0)"
        return [Notice("origin_assumed", text, x_column, Option("origin", 0))]
    if writer.is_flipped:
        text = "taking y to run down from the last row of a FITS picture, as in lists from {}; {}"
        return [Notice("origin_assumed", text, writer.name, _UNFLIPPED)]
    if writer.origin == 0.5:
        how = Message("taking {} to count from the corner of the first pixel", x_column)
    else:
        how = Message("taking {} as {}-based", x_column, writer.origin)
    remark = writer.remark or Message("{} says otherwise", Option("origin", int(writer.origin != 1)))
    return [Notice("origin_assumed", "{}, as in lists from {}; {}", how, writer.name, remark)]


def stored_pixels(
    xy: np.ndarray, writer: Writer, origin: float | None, size: tuple[int, int] | None, path: Path
) -> np.ndarray:
    """A program's positions as 0-based pixels, with y from the first stored row. The user may give the `origin`."""
    if not writer.is_flipped or origin == writer.origin:
        return xy - (writer.origin if origin is None else origin)
    problem = f"{path} is a list from {writer.name}, whose y runs down from the last row of a FITS picture"
    if origin is not None:
        remedy = Message("leave out {}, and give {}; {}", Option("origin"), Option("size"), _UNFLIPPED)
        raise InputError(f"{problem}, so the origin is not {origin:g}", remedy)
    if not size:
        remedy = Message("give the picture's size with {}; {}", Option("size"), _UNFLIPPED)
        raise InputError(f"{problem}, and it does not say how many rows there are", remedy)
    width, height = size
    x, y = (xy - writer.origin).T
    stored = np.column_stack([x, height - 1 - y])
    if ListFrame(width, height).outside(stored).any():
        remedy = Message("give the picture's true size with {}", Option("size"))
        raise InputError(f"{problem}, and it has sources outside {width} × {height} pixels", remedy)
    return stored
