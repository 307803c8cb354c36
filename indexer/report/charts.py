"""Charts of a tier's statistics, the close-up of its cells, and the solve-rate curve."""

import math
from collections.abc import Sequence
from typing import Any

import healpy
import numpy as np
from matplotlib.collections import CircleCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Polygon
from matplotlib.ticker import FixedLocator, MaxNLocator

from catalogs.base.wording import angle, position
from catalogs.sky.healpix import cell_side_rad, cells_of_vectors
from catalogs.sky.sphere import ARCMIN, normalised
from indexer.drawing.canvas import ALERT, BLUE, FAINT, INK, PALE_BLUE, Canvas, Panel
from indexer.drawing.plots import Limits, PixelCanvas, Plot, Ticks, colour_bar, round_ticks
from indexer.drawing.views import View
from indexer.evaluation import CurvePoint
from indexer.report.maps import SHADES
from indexer.report.measurements import CloseUp, Histogram, Shapes, TierMeasurements

_WIDTH = 3.5  # inches
_HEIGHT = 2.6
_HEADROOM = 1.2  # leaves room for the key
_SIDE_MARGIN = 0.05  # of a histogram's width
_MULTIPLES = {1: "", 10**3: "thousand ", 10**6: "million "}


def _chart(tier: TierMeasurements, title: str, x_label: str, y_label: str, x: Limits, highest: float) -> Plot:
    canvas = PixelCanvas(_WIDTH, _HEIGHT, title, tier.tier.label, tier.tier.simulated)
    y = (0, _HEADROOM * highest)
    plot = Plot(canvas, (0.62, 0.48, _WIDTH - 0.8, _HEIGHT - 1.02), x, y)
    plot.frame(closed=False)
    plot.axis("bottom", round_ticks(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=3), x), x_label)
    plot.axis("left", round_ticks(MaxNLocator(4, steps=[1, 2, 5, 10]), y), y_label)
    return plot


def _around_bars(places: np.ndarray) -> Limits:
    return places[0] - 0.7, places[-1] + 0.7


def _bars(plot: Plot, places: np.ndarray, heights: np.ndarray, colours: list[str]) -> None:
    corners = np.stack([places[:, None] + [-0.42, -0.42, 0.42, 0.42], heights[:, None] * [0, 1, 1, 0]], axis=-1)
    plot.add(PolyCollection(list(corners), facecolors=colours, linewidths=0))


def _key(plot: Plot, left: str, right: str, left_colour: str = BLUE) -> None:
    """A legend in coloured words, which is quicker to draw and to read than one with swatches."""
    plot.text(0.03, 0.99, left, color=left_colour, size=8, va="top")
    plot.text(1.0, 0.99, right, color=ALERT, size=8, va="top", ha="right")


def _passes(tier: TierMeasurements) -> Panel:
    capped = tier.tier.entry["patterns_per_pass"]
    relaxed = tier.tier.entry["patterns_per_relaxed_pass"]
    made = np.array(capped + relaxed)
    factor = max(factor for factor in _MULTIPLES if factor == 1 or made.max() >= 2 * factor)
    title = f"{tier.noun.capitalize()}s made in each pass"
    passes = np.arange(len(made)) + 1
    plot = _chart(tier, title, "pass", f"{_MULTIPLES[factor]}{tier.noun}s", _around_bars(passes), made.max() / factor)
    _bars(plot, passes, made / factor, [BLUE] * len(capped) + [ALERT] * len(relaxed))
    _key(plot, "■ reuse capped", "■ cap relaxed" if relaxed else "")
    return plot.canvas.panel()


def _reuse(tier: TierMeasurements) -> Panel:
    uses = np.arange(len(tier.reuse))
    x_label = f"{tier.noun}s that a star serves in"
    plot = _chart(tier, "Star reuse", x_label, "% of stars", _around_bars(uses), 100 * tier.reuse.max())
    cap = tier.tier.entry.get("max_reuse", math.inf)
    _bars(plot, uses, 100 * tier.reuse, [ALERT if n > cap else BLUE for n in uses])
    if math.isfinite(cap):
        _key(plot, f"■ within the cap of {cap}", "■ beyond it" if uses[-1] > cap else "")
    return plot.canvas.panel()


def _around_steps(histogram: Histogram) -> Limits:
    margin = _SIDE_MARGIN * np.ptp(histogram.edges)
    return histogram.edges[0] - margin, histogram.edges[-1] + margin


def _steps(plot: Plot, histogram: Histogram, **style: Any) -> None:
    heights = np.pad(100 * histogram.shares.repeat(2), 1)
    plot.add(Polygon(np.column_stack([histogram.edges.repeat(2), heights]), closed=False, **style))


def _diameters(tier: TierMeasurements, shapes: Shapes) -> Panel:
    diameters = shapes.diameters_arcmin
    labels = ("distance from A to B (arcmin)", f"% of {tier.noun}s")
    plot = _chart(tier, "Diameters", *labels, _around_steps(diameters), 100 * diameters.shares.max())
    _steps(plot, diameters, facecolor=BLUE)
    return plot.canvas.panel()


def _magnitudes(tier: TierMeasurements, shapes: Shapes) -> Panel:
    highest = 100 * max(shapes.star_mags.shares.max(), shapes.faintest_mags.shares.max())
    plot = _chart(tier, "Magnitudes", "magnitude", "% of each", _around_steps(shapes.star_mags), highest)
    _steps(plot, shapes.star_mags, facecolor=PALE_BLUE)
    _steps(plot, shapes.faintest_mags, edgecolor=ALERT, linewidth=1.2, fill=False)
    _key(plot, "■ cut stars", f"— faintest star of a {tier.noun}", left_colour="#5d93c4")
    return plot.canvas.panel()


def _code_space(tier: TierMeasurements, shapes: Shapes) -> Panel:
    canvas = PixelCanvas(_WIDTH, _HEIGHT, "Code-space occupancy", tier.tier.label, tier.tier.simulated)
    plot = Plot(canvas, (0.72, 0.48, 1.58, 1.58), (-0.5, 0.5), (-0.5, 0.5))
    squares = len(shapes.code_space)
    # How much of each square is inside the circle, from 8 by 8 points.
    steps = (np.arange(8 * squares) + 0.5) / (8 * squares) - 0.5
    inside = (np.hypot(steps, steps[:, None]) < 0.5).reshape(squares, 8, squares, 8).sum(axis=(1, 3))
    relative = shapes.code_space * inside.sum() / inside.clip(1)
    plot.fill(SHADES(relative / 2, bytes=True), round_=True)
    plot.add(Circle((0, 0), 0.5, fill=False, color=FAINT, lw=0.6))
    plot.frame(closed=False)
    ticks = Ticks([-0.5, 0, 0.5], ["\N{MINUS SIGN}0.5", "0.0", "0.5"])
    plot.axis("bottom", ticks, "u, from A to B")
    plot.axis("left", ticks, "v")
    bar = colour_bar(canvas, (2.55, 0.48, 0.09, 1.58), SHADES)
    bar.axis("right", Ticks([0, 0.5, 1], ["0", "1", "2"]), "inner stars, relative\nto an even spread")
    return canvas.panel()


def _cell_outlines(view: View, nside: int) -> np.ndarray:
    """Unit vectors around each cell in a view."""
    points = min(math.ceil(6 * view.half_width / cell_side_rad(nside)), 200)
    steps = np.linspace(-1.1, 1.1, points) * view.half_width
    cells = np.unique(cells_of_vectors(nside, view.directions(*np.meshgrid(steps, steps)).reshape(-1, 3)))
    return healpy.boundaries(nside, cells, step=6).reshape(len(cells), 3, -1).mT


def draw_close_up(tier: TierMeasurements, close_up: CloseUp) -> Panel:
    """The axes give offsets, because sky axes for a new view of every tier would take longer than all the maps."""
    view = close_up.view
    unit, per_rad = ("degrees", math.degrees(1)) if view.half_width > math.radians(2) else ("arcmin", 1 / ARCMIN)

    def east_north(vectors: np.ndarray) -> np.ndarray:
        return view.project(vectors) * (-per_rad, per_rad)

    title = f"Cells, stars and each cell's brightest {tier.noun}"
    canvas = PixelCanvas(4.4, 4.3, title, f"{tier.tier.label}; × is the midpoint of AB", tier.tier.simulated)
    half = view.half_width * per_rad
    plot = Plot(canvas, (0.9, 0.5, 3.3, 3.3), (half, -half), (-half, half))
    ra, dec = position(view.ra_deg, view.dec_deg, math.degrees(view.half_width) / 10)
    ticks = round_ticks(MaxNLocator(9, steps=[1, 2, 2.5, 5, 10]), (-half, half))
    plot.frame(closed=True)
    plot.axis("bottom", ticks, f"{unit} east of RA {ra}")
    plot.axis("left", ticks, f"{unit} north of Dec {dec}")
    outlines = east_north(_cell_outlines(view, tier.tier.nside))
    plot.add(PolyCollection(list(outlines), facecolors="none", edgecolors="#aab3bd", linewidths=0.6))

    middles = normalised(close_up.patterns[:, 0] + close_up.patterns[:, 1])
    _, first = np.unique(cells_of_vectors(tier.tier.nside, middles), return_index=True)
    polygons = _around(east_north(close_up.patterns[first]))
    plot.add(PolyCollection(list(polygons), facecolors=to_rgba(BLUE, 0.12), edgecolors=BLUE, linewidths=0.7))
    x, y = east_north(middles[first]).T
    plot.add(Line2D(x, y, linestyle="", marker="x", color=ALERT, markersize=4, markeredgewidth=1, zorder=4))

    brightness = np.clip(np.quantile(close_up.mags, 0.95) - close_up.mags, 0, 6)
    areas = math.pi / 4 * (1.3 + 0.75 * brightness) ** 2
    places = {"offsets": east_north(close_up.stars), "offset_transform": plot.to_pixels}
    plot.add(CircleCollection(areas, facecolors=INK, linewidths=0, zorder=3, **places))
    return canvas.panel()


def _around(polygons: np.ndarray) -> np.ndarray:
    """The corners of each polygon in the order of their bearings from their mean."""
    offsets = polygons - polygons.mean(axis=1, keepdims=True)
    order = np.arctan2(offsets[..., 0], offsets[..., 1]).argsort(axis=1)
    return np.take_along_axis(polygons, order[..., None], axis=1)


def draw_statistics(tier: TierMeasurements, shapes: Shapes) -> list[Panel]:
    passes = [_passes(tier)] if "patterns_per_pass" in tier.tier.entry else []  # only a build records them
    return [*passes, _reuse(tier), _diameters(tier, shapes), _magnitudes(tier, shapes), _code_space(tier, shapes)]


def draw_curve(curve: Sequence[CurvePoint], simulated: bool) -> Panel:
    subtitle = f"{curve[0].fields} simulated frames per size; 95% intervals"
    canvas = Canvas(5.3, 3.1, "Solve rate against field size", subtitle, simulated)
    axes = canvas.axes(0.65, 0.5, 4.45, 2.05)
    widths = [point.width_deg for point in curve]
    low, high = 100 * np.array([point.interval for point in curve]).T
    axes.fill_between(widths, low, high, color=PALE_BLUE, alpha=0.55, linewidth=0)
    axes.plot(widths, [100 * point.solved / point.fields for point in curve], "o-", color=BLUE, markersize=4)
    if wrong := [(point.width_deg, 100 * point.wrong / point.fields) for point in curve if point.wrong]:
        axes.plot(*zip(*wrong, strict=True), "x", color=ALERT, label="solved wrongly")
        axes.legend(loc="center right")
    axes.set(xscale="log", xlabel="field width", ylabel="% of fields solved")
    marks = (1, 2, 5, 10, 20) if widths[-1] > 6 * widths[0] else (1, 1.5, 2, 3, 4, 6, 8, 10, 15, 20, 30, 40)
    ticks = [mark * unit for unit in (1 / 3600, 1 / 60, 1) for mark in marks] + [60]
    axes.xaxis.set_major_locator(FixedLocator(ticks))
    axes.set(xlim=(widths[0] / 1.15, widths[-1] * 1.15), ylim=(-3, 103))
    axes.xaxis.set_major_formatter(lambda value, _: angle(value))
    axes.minorticks_off()
    axes.grid(color="#e6e9ed", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    return canvas.panel()
