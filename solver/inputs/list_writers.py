"""The programs that write source lists: how each is recognised, and how it counts pixels."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from catalogs.tables import Table
from catalogs.tables.table import loose
from solver.inputs.list_frame import ListFrame
from solver.inputs.source_columns import Brightness, brightness_kind, plain
from solver.notices import Notice


class ListWriter(NamedTuple):
    """A program that writes source lists. It is recognised by the x column that is read, and by further `marks`.

    Those are patterns with spaces between them, and each must match one of the table's marks. These are the names of
    its columns as `plain` gives them, and column=NAME, format=NAME, extension=NAME and keyword=NAME.
    """

    name: str
    origin: float  # the coordinate of the centre of the first pixel
    x_column: str  # a pattern for the name as `plain` gives it; or the whole name, if there is a `y_column`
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
        if loose(name) in map(loose, self.magnitudes):
            return "magnitude"
        return "flux" if loose(name) in map(loose, self.fluxes) else brightness_kind(name)


_BOTTOM_UP = "it counts the rows of a JPEG, PNG or TIFF from the bottom"
# A program that shows a FITS picture with its first row at the bottom does not turn other formats over.
_UNFLIPPED = Message("if the picture was a JPEG, PNG or TIFF, give {}", Option("origin", 0.5))
_HST1PASS = ListWriter("hst1pass", 1, "x", r"format=hst1pass", "y", ("m", "w"), ("z", "p"), is_certain=True)
# The first match wins.
WRITERS = (
    ListWriter("Astrometry.net", 1, r"x", r"keyword=(ANRUN|AN_FILE|ESTSIGMA|SRCEXT)", is_certain=True),
    ListWriter("Astrometry.net", 1, r"fieldx", r"indexra", is_certain=True),
    ListWriter("StellarSolver", 1, r"x(image)?", r"extension=SEXTRACTOR_FILE", is_certain=True),
    ListWriter("DAOPHOT", 1, r".*", r"format=DAOPHOT", is_certain=True),
    ListWriter("DOLPHOT", 0.5, r"x", r"format=DOLPHOT"),
    ListWriter("TweakReg", 1, r"x", r"format=TweakReg", is_certain=True),
    _HST1PASS._replace(detector_column="chip"),
    _HST1PASS._replace(x_column="u", y_column="v"),  # corrected for distortion, and for the gaps between the chips
    ListWriter("DeepSkyStacker", 0, r"x", r"format=DeepSkyStacker"),
    ListWriter("Siril", 0.5, r"x", r"column=star#", is_flipped=True),
    ListWriter("Siril", 0.5, r"x", r"layer a b fwhmx", is_flipped=True),
    ListWriter("Siril", 0.5, "x0", r"a b fwhmx angle rmse", "y0", is_flipped=True),
    ListWriter("ASTAP", 1, r"x", r"hfd snr", remark=_BOTTOM_UP),
    ListWriter("N.I.N.A.", 0, "Position.X", r"hfr", "Position.Y", fluxes=("AverageBrightness", "MaxBrightness")),
    ListWriter("PixInsight", 0.5, "cx", r"viewid|starid", "cy", fluxes=("flux", "A")),
    ListWriter("AstroImageJ", 1, "X(FITS)", y_column="Y(FITS)", fluxes=("Source-Sky",), is_certain=True),
    ListWriter("AstroImageJ", 0.5, "X(IJ)", y_column="Y(IJ)", fluxes=("Source-Sky",), is_flipped=True),
    ListWriter("SExtractor", 1, r".*x(win|psf|model|peak)?image(dbl)?"),
    ListWriter("the Hubble Advanced Products", 0, r"xcent(er|roid)", r"magap\d.*", magnitudes=("MagSegment", "MagAp2")),
    ListWriter("the LSST pipelines", 0, r"(base|slot|ext).*x"),
    ListWriter("the LSST pipelines", 0, r"(centroid)?x", r"coordra"),
    ListWriter("SEP", 0, r"x(c?peak)?", r"tnpix|cflux|cpeak|xcpeak"),
    ListWriter("photutils and the JWST pipeline", 0, r".*xcentroid(win|quad)?|xfit"),
    ListWriter("photutils", 0, r"xcenter", r"aperturesum.*"),
    ListWriter("photutils", 0, r"xpeak", r"peakvalue"),
    ListWriter("IRAF", 1, r"xcenter", r"merr\d*|sround|cier|pier\d*"),
)
UNKNOWN_WRITER = ListWriter("", 1, r".*")


def own_positions(table: Table) -> tuple[str, str] | None:
    """The x and y columns, if the table is that of a program which has its own names for them."""
    names = {loose(column.name) for column in table.columns}
    for writer in WRITERS:
        if writer.y_column and {loose(writer.x_column), loose(writer.y_column)} <= names and _has_marks(table, writer):
            return table.column(writer.x_column).name, table.column(writer.y_column).name
    return None


def writer_of(table: Table, x_column: str) -> ListWriter:
    """The program that wrote a table's `x_column`."""
    name = table.column(x_column).name
    key = plain(name)
    for writer in WRITERS:
        has_name = loose(writer.x_column) == loose(name) if writer.y_column else re.fullmatch(writer.x_column, key)
        if has_name and _has_marks(table, writer):
            return writer
    return UNKNOWN_WRITER


def _has_marks(table: Table, writer: ListWriter) -> bool:
    marks = [mark for column in table.columns for mark in (plain(column.name), f"column={column.name}")]
    marks += [f"format={table.format}", f"extension={table.meta.get('EXTNAME')}"]
    marks += [f"keyword={keyword}" for keyword in table.meta]
    text = "\n".join(marks)
    return all(re.search(f"^({mark})$", text, re.IGNORECASE | re.MULTILINE) for mark in writer.marks.split())


def origin_notices(writer: ListWriter, x_column: str) -> list[Notice]:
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
    xy: np.ndarray, writer: ListWriter, origin: float | None, size: tuple[int, int] | None, path: Path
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
