"""Lines of RA and Dec on a view, with their labels."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Ellipse

from catalogs.sky.sphere import ra_dec_deg
from indexer.report.canvas import FAINT
from indexer.report.views import View, WholeSky, Zoom

_STEPS_DEG = [digit * 10.0**power for power in range(-6, 1) for digit in (1, 2, 5)] + [10, 15, 30, 60]
_POINTS = 120
_LINE = "#8794a1"


def _label(degrees: float, step: float, signed: bool = False) -> str:
    decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
    value = round(degrees, decimals) + 0.0
    return f"{value:+.{decimals}f}°".replace("-", "−") if signed and value else f"{value % 360:.{decimals}f}°"


def _lines(view: View, ras: np.ndarray, decs: np.ndarray, box: tuple[float, float, float, float]) -> list[np.ndarray]:
    along_ra, along_dec = np.linspace(*box[:2], _POINTS), np.linspace(*box[2:], _POINTS)
    meridians = [view.place(np.full(_POINTS, ra), along_dec) for ra in ras]
    return meridians + [view.place(along_ra, np.full(_POINTS, dec)) for dec in decs]


def _whole_sky(axes: Axes, view: WholeSky) -> list[np.ndarray]:
    axes.set_axis_off()
    outline = Ellipse((0, 0), 2 * view.half_width, 2 * view.half_height, fill=False, color=FAINT, lw=0.7, clip_on=False)
    axes.add_artist(outline)
    ras, decs = np.arange(60.0, 360, 60), np.arange(-60.0, 90, 30)
    # A ruler under the map: labels along the equator itself could hide a hole.
    marks, ruler = np.arange(0, 361, 60), -view.half_height - 0.07
    places = view.place(marks, 0 * marks)[:, 0]
    axes.plot(np.repeat(places, 3), ruler - np.tile([0, 0.05, 0], len(marks)), color=FAINT, lw=0.6, clip_on=False)
    for ra, x in zip(marks, places, strict=True):
        axes.text(x, ruler - 0.08, f"{ra}°", ha="center", va="top", size=8, color=FAINT)
    for dec, (x, y) in zip(decs, view.place(0 * decs + 360, decs), strict=True):
        axes.text(x - 0.06, y * 1.07, _label(dec, 1, True), ha="right", va="center", size=8, color=FAINT)
    axes.text(0, ruler - 0.26, "RA at the equator", ha="center", va="top")
    axes.text(-view.half_width - 0.42, 0, "Dec", ha="center", va="center", rotation=90)
    return _lines(view, ras, decs, (0, 360, -90, 90))


def _multiples(low: float, high: float, most: float) -> tuple[np.ndarray, float]:
    step = next((step for step in _STEPS_DEG if (high - low) / step <= most), _STEPS_DEG[-1])
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step, step


def _crossings(places: np.ndarray, values: np.ndarray, levels: np.ndarray) -> list[tuple[float, float]]:
    """Where along an edge a coordinate passes each level, leaving out any that would crowd the one before."""
    rows, columns = np.nonzero(np.diff(values > levels[:, None], axis=1))
    kept: list[tuple[float, float]] = []
    for at, level in sorted(zip(columns, levels[rows], strict=True)):
        place = places[at] + (places[1] - places[0]) * (level - values[at]) / (values[at + 1] - values[at])
        if not kept or place - kept[-1][0] > np.ptp(places) / 8:
            kept.append((place, level))
    return kept


def _zoomed(axes: Axes, view: Zoom) -> list[np.ndarray]:
    xs, ys = (np.linspace(-half, half, 61) for half in (view.half_width, view.half_height))
    ra, dec = ra_dec_deg(view.directions(*np.meshgrid(xs, ys)))
    ra = (ra - view.ra_deg + 180) % 360 - 180 + view.ra_deg
    pole = math.copysign(90, view.dec_deg)
    polar = abs(view.place(np.array(0.0), np.array(pole))[1]) < view.half_height
    box = (ra.min(), ra.max(), dec.min(), dec.max())
    if polar:
        box = (0, 360, min(box[2], pole), max(box[3], pole))
    (ras, ra_step), (decs, dec_step) = _multiples(*box[:2], 12 if polar else 5), _multiples(*box[2:], 5.5)
    bottom = _crossings(
        xs, np.unwrap(ra[0], period=360), np.unique(np.concatenate([ras - 360, ras, ras + 360]).round(9))
    )
    axes.set_xticks([place for place, _ in bottom], [_label(level, ra_step) for _, level in bottom])
    left = _crossings(ys, dec[:, 0], decs)
    axes.set_yticks([place for place, _ in left], [_label(level, dec_step, True) for _, level in left])
    axes.set(xlabel="RA", ylabel="Dec")
    if polar:  # the circles around a pole reach no edge
        backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "boxstyle": "round,pad=0.12"}
        for level, (x, y) in zip(decs, view.place(0 * decs + view.ra_deg + 15, decs), strict=True):
            if abs(level) < 90 and abs(x) < 0.9 * view.half_width and abs(y) < 0.95 * view.half_height:
                axes.text(x, y, _label(level, dec_step, True), ha="center", va="center", size=7.5, bbox=backing)
    return _lines(view, ras, decs, box)


def draw_graticule(axes: Axes, view: View, lines: bool = True) -> None:
    """Set a view's limits and label its axes."""
    curves = _whole_sky(axes, view) if isinstance(view, WholeSky) else _zoomed(axes, view)
    if lines:
        axes.add_collection(LineCollection(curves, colors=_LINE, linewidths=0.4, alpha=0.6), autolim=False)
    axes.set(xlim=(-view.half_width, view.half_width), ylim=(-view.half_height, view.half_height))
