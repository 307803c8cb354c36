"""Plain plots for the many panels of a report.

Matplotlib's `Axes` takes 30 to 50 ms to make and draw, most of it for its ticks. A `Plot` draws the same artists, with
the same ticks, in a tenth of that time. It has linear scales and fixed limits, and it can only be drawn as pixels.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import Colormap
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.transforms import Bbox, BboxTransform, IdentityTransform

from indexer.drawing.canvas import DPI, FAINT, TICK_LABEL_PT, Canvas
from indexer.drawing.stamps import Lettering, Stamp, lettering

_PT = 1 / 72  # inches
# These are matplotlib's own, in points, so that a plot looks like the `Axes` beside it.
_TICK_PT = 3.5
_TICK_WIDTH_PT = 0.8
_TICK_PAD_PT = 3.5
_LABEL_PAD_PT = 4.0
_FRAME_WIDTH_PT = 0.6
# And so is the order of the layers.
_PICTURE_LAYER = 0
_FRAME_LAYER = 2.5
_TEXT_LAYER = 5
_ROUNDING = 1e-10  # of an axis's length: a tick this far beyond its end is at its end

Limits = tuple[float, float]


class Ticks(NamedTuple):
    values: Sequence[float]
    labels: Sequence[str]


class _Side(NamedTuple):
    """How an axis lies along one side of a plot."""

    along: int  # 0 for x, and 1 for y
    outwards: int  # the sign of the direction away from the plot
    tick_style: dict[str, Any]
    label_style: dict[str, Any]


_TURNED = {"ha": "center", "rotation": 90, "rotation_mode": "anchor"}
_SIDES = {
    "bottom": _Side(0, -1, {"ha": "center", "va": "top"}, {"ha": "center", "va": "top"}),
    "left": _Side(1, -1, {"ha": "right", "va": "center_baseline"}, {"va": "bottom", **_TURNED}),
    "right": _Side(1, 1, {"ha": "left", "va": "center_baseline"}, {"va": "top", **_TURNED}),
}


def round_ticks(locator: MaxNLocator, limits: Limits) -> Ticks:
    """The ticks that a locator puts within some limits, all with the same number of decimals."""
    low, high = sorted(limits)
    slack = _ROUNDING * (high - low)
    values = [float(value) for value in locator.tick_values(low, high) if low - slack <= value <= high + slack]
    formatter = ScalarFormatter(useOffset=False)
    formatter.set_scientific(False)
    formatter.create_dummy_axis()
    if formatter.axis:
        formatter.axis.set_view_interval(low, high)
    return Ticks(values, formatter.format_ticks(values))


class PixelCanvas(Canvas):
    """A canvas that only ever becomes a panel, so that its text can be stamped on it."""

    def text(self, x: float, y: float, text: str, **style: Any) -> None:
        self.stamp(x, y, lettering(text, DPI, **style))

    def stamp(self, x: float, y: float, words: Lettering) -> None:
        corner = (round(x * DPI) + words.left_px, round(y * DPI) + words.bottom_px)
        self.figure.add_artist(Stamp(words.pixels, *corner, _TEXT_LAYER))

    def picture(self, left: float, bottom: float, pixels: np.ndarray) -> None:
        """Lay RGBA pixels, row 0 lowest, under everything but earlier pictures."""
        self.figure.add_artist(Stamp(pixels, round(left * DPI), round(bottom * DPI), _PICTURE_LAYER))

    def lines(self, ends: np.ndarray, width_pt: float) -> None:
        """Draw lines along x or y. `ends` has the shape (lines, 2, 2), and is in inches."""
        path = Path(DPI * ends.reshape(-1, 2), [Path.MOVETO, Path.LINETO] * len(ends))
        patch = PathPatch(path, fill=False, edgecolor=FAINT, linewidth=width_pt, zorder=_FRAME_LAYER)
        patch.set_transform(IdentityTransform())
        self.figure.add_artist(patch)


class Plot:
    """A box on a canvas, given as its left, bottom, width and height in inches, and the values at its edges."""

    def __init__(self, canvas: PixelCanvas, box: Sequence[float], x: Limits = (0, 1), y: Limits = (0, 1)) -> None:
        self.canvas = canvas
        self.limits = (x, y)
        self._box = Bbox.from_bounds(*box)
        self._box_px = Bbox(DPI * self._box.get_points())
        self.to_pixels = BboxTransform(Bbox(np.transpose(self.limits)), self._box_px)

    def add(self, artist: Artist, clipped: bool = True) -> None:
        """Add one of matplotlib's artists. It is placed by the values of the axes, unless it has a transform."""
        if not artist.is_transform_set():
            artist.set_transform(self.to_pixels)
        if clipped:
            artist.set_clip_box(self._box_px)
        self.canvas.figure.add_artist(artist)

    def text(self, across: float, up: float, text: str, **style: Any) -> None:
        """Write at a place that is given as shares of the box."""
        self.canvas.text(self._box.x0 + across * self._box.width, self._box.y0 + up * self._box.height, text, **style)

    def fill(self, colours: np.ndarray, round_: bool = False) -> None:
        """Stretch a grid of RGBA bytes, row 0 lowest, over the box, or over the ellipse in it."""
        left, bottom, right, top = np.rint(self._box_px.extents).astype(int)
        up, across = ((np.arange(side) + 0.5) / side for side in (top - bottom, right - left))
        pixels = colours[(up * colours.shape[0]).astype(int)][:, (across * colours.shape[1]).astype(int)]
        if round_:
            pixels[np.hypot(across - 0.5, up[:, None] - 0.5) > 0.5] = 0
        self.canvas.picture(self._box.x0, self._box.y0, pixels)

    def frame(self, closed: bool) -> None:
        """Draw the left and the bottom edge, and if `closed` the other two."""
        left, bottom, right, top = self._box.extents
        corners = np.array([(left, top), (left, bottom), (right, bottom), (right, top), (left, top)])
        edges = np.stack([corners[:-1], corners[1:]], axis=1)
        self.canvas.lines(edges if closed else edges[:2], _FRAME_WIDTH_PT)

    def axis(self, side: str, ticks: Ticks, label: str, pad_pt: float = _LABEL_PAD_PT) -> None:
        """Draw ticks and a label along the bottom, the left or the right."""
        along, outwards, tick_style, label_style = _SIDES[side]
        corners = self._box.get_points()

        def place(share: float, out_pt: float) -> tuple[float, float]:
            lengthwise = corners[0, along] + share * self._box.size[along]
            sideways = corners[max(outwards, 0), 1 - along] + outwards * out_pt * _PT
            return (sideways, lengthwise) if along else (lengthwise, sideways)

        first, last = self.limits[along]
        shares = [(value - first) / (last - first) for value in ticks.values]
        if shares:
            self.canvas.lines(np.array([(place(at, 0), place(at, _TICK_PT)) for at in shares]), _TICK_WIDTH_PT)
        depth_px = 0.0
        for share, text in zip(shares, ticks.labels, strict=True):
            words = lettering(text, DPI, size=TICK_LABEL_PT, color=FAINT, **tick_style)
            self.canvas.stamp(*place(share, _TICK_PT + _TICK_PAD_PT), words)
            depth_px = max(depth_px, words.width_px if along else words.height_px)
        self.canvas.text(*place(0.5, _TICK_PT + _TICK_PAD_PT + depth_px / DPI / _PT + pad_pt), label, **label_style)


def colour_bar(canvas: PixelCanvas, box: Sequence[float], shades: Colormap) -> Plot:
    """A framed bar of all the shades along its longer side. Its axis runs from 0 to 1."""
    bar = Plot(canvas, box)
    colours = shades(np.arange(shades.N), bytes=True)
    bar.fill(colours[None] if box[2] > box[3] else colours[:, None])
    bar.frame(closed=True)
    return bar
