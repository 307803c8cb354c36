"""Charts of a tier's statistics, the close-up of its cells, and the solve-rate curve."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize, to_rgba
from matplotlib.patches import Circle, StepPatch
from matplotlib.ticker import FixedLocator

from catalogs.base.wording import angle, position
from catalogs.sky.healpix import cell_side_rad, cells_of_vectors
from catalogs.sky.regridding import points_in_cells
from catalogs.sky.sphere import ARCMIN, normalised
from indexer.drawing.canvas import ALERT, BLUE, FAINT, INK, PALE_BLUE, Canvas, Panel
from indexer.drawing.views import View
from indexer.evaluation import CurvePoint
from indexer.evaluation.curve import DepthCurve
from indexer.evaluation.degradation import ASSUMED_STARS
from indexer.evaluation.depths import depth_label
from indexer.report.maps import SHADES
from indexer.report.measurements import CloseUp, Histogram, Shapes, TierMeasurements

_WIDTH = 3.5  # inches
_HEIGHT = 2.6
_POINTS_PER_SIDE = 6  # of a cell's outline, which curves near a pole
_X_LABEL_GAP = 0.27  # inches below its axis
_Y_LABEL_RIGHT = 0.2  # inches from the edge of the chart, which leaves room for the longest ticks
_MARGIN = 0.05  # of a histogram's width, on each side
_HEADROOM = 1.2  # leaves room for the key
_DEPTH_STYLES = (("#c98a1b", ":"), ("#c98a1b", "--"), (INK, "-."))  # of the depths that are not assumed
_MULTIPLES = {1: "", 10**3: "thousand ", 10**6: "million "}


class _Chart:
    """A canvas with axes, on which one chart after another is drawn: making them takes longer than drawing."""

    def __init__(self, size: tuple[float, float], box: tuple[float, float, float, float]) -> None:
        self.canvas = Canvas(*size, "", "", simulated=False)
        self.axes = self.canvas.axes(*box)
        # In fixed places, since finding them would lay out every tick a second time.
        self.axes.xaxis.set_label_coords(0.5, -_X_LABEL_GAP / box[3])
        self.axes.yaxis.set_label_coords((_Y_LABEL_RIGHT - box[0]) / box[2], 0.5)

    def start(self, tier: TierMeasurements, title: str, note: str = "") -> Axes:
        """Take the last chart off the axes. The `note` follows the name of the tier."""
        axes = self.axes
        for artist in [*axes.collections, *axes.patches, *axes.lines, *axes.texts]:
            artist.remove()
        self.canvas.entitle(title, tier.tier.label + note, tier.tier.simulated)
        return axes


def _start_histogram(
    chart: _Chart, tier: TierMeasurements, title: str, x_label: str, y_label: str, highest: float
) -> Axes:
    chart.axes.set(xlabel=x_label, ylabel=y_label, ylim=(0, _HEADROOM * highest))
    return chart.start(tier, title)


def _steps(axes: Axes, histogram: Histogram, **style: Any) -> None:
    """`Axes.stairs` would follow the whole outline, a curve at a time, to find its limits."""
    low, high = histogram.edges[[0, -1]]
    axes.add_artist(StepPatch(100 * histogram.shares, histogram.edges, **style))
    axes.set_xlim(low - _MARGIN * (high - low), high + _MARGIN * (high - low))


def _bars(axes: Axes, places: np.ndarray, heights: np.ndarray, colours: list[str]) -> None:
    """One collection, since `Axes.bar` makes an artist for each bar and would double the time of the chart."""
    corners = np.stack([places[:, None] + [-0.42, -0.42, 0.42, 0.42], heights[:, None] * [0, 1, 1, 0]], axis=-1)
    axes.add_collection(PolyCollection(list(corners), facecolors=colours, linewidths=0))
    axes.set_xlim(places[0] - 0.7, places[-1] + 0.7)


def _key(axes: Axes, left: str, right: str, left_colour: str = BLUE) -> None:
    """A legend in coloured words, which is quicker to draw and to read than one with swatches."""
    axes.text(0.03, 0.99, left, color=left_colour, size=8, va="top", transform=axes.transAxes)
    axes.text(1.0, 0.99, right, color=ALERT, size=8, va="top", ha="right", transform=axes.transAxes)


def _passes(chart: _Chart, tier: TierMeasurements) -> Panel:
    capped = tier.tier.entry["patterns_per_pass"]
    relaxed = tier.tier.entry["patterns_per_relaxed_pass"]
    made = np.array(capped + relaxed)
    factor = max(factor for factor in _MULTIPLES if factor == 1 or made.max() >= 2 * factor)
    title = f"{tier.noun.capitalize()}s made in each pass"
    axes = _start_histogram(chart, tier, title, "pass", f"{_MULTIPLES[factor]}{tier.noun}s", made.max() / factor)
    _bars(axes, np.arange(len(made)) + 1, made / factor, [BLUE] * len(capped) + [ALERT] * len(relaxed))
    _key(axes, "■ reuse capped", "■ cap relaxed" if relaxed else "")
    return chart.canvas.panel()


def _reuse(chart: _Chart, tier: TierMeasurements) -> Panel:
    uses = np.arange(len(tier.reuse))
    x_label = f"{tier.noun}s that a star serves in"
    axes = _start_histogram(chart, tier, "Star reuse", x_label, "% of stars", 100 * tier.reuse.max())
    cap = tier.tier.entry.get("max_reuse", math.inf)
    _bars(axes, uses, 100 * tier.reuse, [ALERT if n > cap else BLUE for n in uses])
    if math.isfinite(cap):
        _key(axes, f"■ within the cap of {cap}", "■ beyond it" if uses[-1] > cap else "")
    return chart.canvas.panel()


def _diameters(chart: _Chart, tier: TierMeasurements, shapes: Shapes) -> Panel:
    highest = 100 * shapes.diameters_arcmin.shares.max()
    axes = _start_histogram(chart, tier, "Diameters", "distance from A to B (arcmin)", f"% of {tier.noun}s", highest)
    _steps(axes, shapes.diameters_arcmin, color=BLUE, linewidth=0)
    return chart.canvas.panel()


def _magnitudes(chart: _Chart, tier: TierMeasurements, shapes: Shapes) -> Panel:
    stars, faintest = shapes.star_mags, shapes.faintest_mags
    highest = 100 * max(stars.shares.max(), faintest.shares.max())
    axes = _start_histogram(chart, tier, "Magnitudes", "magnitude", "% of each", highest)
    _steps(axes, stars, color=PALE_BLUE, linewidth=0)
    _steps(axes, faintest, color=ALERT, linewidth=1.2, fill=False)
    _key(axes, "■ cut stars", f"— faintest star of a {tier.noun}", left_colour="#5d93c4")
    return chart.canvas.panel()


def _code_space_chart() -> _Chart:
    chart = _Chart((_WIDTH, _HEIGHT), (0.72, 0.48, 1.58, 1.58))
    chart.axes.set(xlim=(-0.5, 0.5), xticks=[-0.5, 0, 0.5], xlabel="u, from A to B")
    chart.axes.set(ylim=(-0.5, 0.5), yticks=[-0.5, 0, 0.5], ylabel="v")
    chart.axes.spines[["top", "right"]].set_visible(False)
    shades = ScalarMappable(Normalize(0, 2), SHADES)
    bar = chart.canvas.axes(2.55, 0.48, 0.09, 1.58)
    chart.canvas.figure.colorbar(shades, bar, ticks=[0, 1, 2], label="inner stars, relative\nto an even spread")
    return chart


def _code_space(chart: _Chart, tier: TierMeasurements, shapes: Shapes) -> Panel:
    axes = chart.start(tier, "Code-space occupancy")
    squares = len(shapes.code_space)
    # How much of each square is inside the circle, from 8 by 8 points.
    steps = (np.arange(8 * squares) + 0.5) / (8 * squares) - 0.5
    inside = (np.hypot(steps, steps[:, None]) < 0.5).reshape(squares, 8, squares, 8).sum(axis=(1, 3))
    relative = shapes.code_space * inside.sum() / inside.clip(1)
    edges = np.linspace(-0.5, 0.5, squares + 1)
    mesh = axes.pcolormesh(edges, edges, relative, cmap=SHADES, vmin=0, vmax=2)
    mesh.set_clip_path(axes.add_patch(Circle((0, 0), 0.5, fill=False, color=FAINT, lw=0.6)))
    return chart.canvas.panel()


def _cell_outlines(view: View, nside: int) -> np.ndarray:
    """Unit vectors around each cell in a view."""
    points = min(math.ceil(6 * view.half_width / cell_side_rad(nside)), 200)
    steps = np.linspace(-1.1, 1.1, points) * view.half_width
    cells = np.unique(cells_of_vectors(nside, view.directions(*np.meshgrid(steps, steps)).reshape(-1, 3)))
    turns = np.arange(4 * _POINTS_PER_SIDE) / _POINTS_PER_SIDE
    u, v = (np.interp(turns, range(5), corners) - 0.5 for corners in ((0, 1, 1, 0, 0), (0, 0, 1, 1, 0)))
    return points_in_cells(nside, cells, u, v)


def _close_up(chart: _Chart, tier: TierMeasurements, close_up: CloseUp) -> Panel:
    """The axes give offsets, because sky axes for a new view of every tier would take longer than all the maps."""
    view = close_up.view
    unit, per_rad = ("degrees", math.degrees(1)) if view.half_width > math.radians(2) else ("arcmin", 1 / ARCMIN)

    def east_north(vectors: np.ndarray) -> np.ndarray:
        return view.project(vectors) * (-per_rad, per_rad)

    title = f"Cells, stars and each cell's brightest {tier.noun}"
    axes = chart.start(tier, title, "; × is the midpoint of AB")
    half = view.half_width * per_rad
    ra, dec = position(view.ra_deg, view.dec_deg, math.degrees(view.half_width) / 10)
    axes.set(xlim=(half, -half), xlabel=f"{unit} east of RA {ra}")
    axes.set(ylim=(-half, half), ylabel=f"{unit} north of Dec {dec}")
    outlines = east_north(_cell_outlines(view, tier.tier.nside))
    axes.add_collection(PolyCollection(list(outlines), facecolors="none", edgecolors="#aab3bd", linewidths=0.6))

    middles = normalised(close_up.patterns[:, 0] + close_up.patterns[:, 1])
    _, first = np.unique(cells_of_vectors(tier.tier.nside, middles), return_index=True)
    polygons = _around(east_north(close_up.patterns[first]))
    axes.add_collection(PolyCollection(list(polygons), facecolors=to_rgba(BLUE, 0.12), edgecolors=BLUE, linewidths=0.7))
    x, y = east_north(middles[first]).T
    axes.plot(x, y, "x", color=ALERT, markersize=4, markeredgewidth=1, zorder=4)

    brightness = np.clip(np.quantile(close_up.mags, 0.95) - close_up.mags, 0, 6)
    x, y = east_north(close_up.stars).T
    axes.scatter(x, y, s=(1.3 + 0.75 * brightness) ** 2, color=INK, linewidths=0, zorder=3)
    return chart.canvas.panel()


def _around(polygons: np.ndarray) -> np.ndarray:
    """The corners of each polygon in the order of their bearings from their mean."""
    offsets = polygons - polygons.mean(axis=1, keepdims=True)
    order = np.arctan2(offsets[..., 0], offsets[..., 1]).argsort(axis=1)
    return np.take_along_axis(polygons, order[..., None], axis=1)


class TierCharts:
    """Draws the close-up and the statistics of one tier after another."""

    def __init__(self) -> None:
        self._close_up = _Chart((4.4, 4.3), (0.9, 0.5, 3.3, 3.3))
        self._close_up.axes.locator_params(nbins=6, steps=[1, 2, 5, 10])
        self._histogram = _Chart((_WIDTH, _HEIGHT), (0.62, 0.48, _WIDTH - 0.8, _HEIGHT - 1.02))
        self._histogram.axes.locator_params("x", nbins=5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=3)
        self._histogram.axes.locator_params("y", nbins=4, steps=[1, 2, 5, 10])
        self._histogram.axes.spines[["top", "right"]].set_visible(False)
        self._code_space = _code_space_chart()

    def draw(self, tier: TierMeasurements) -> list[Panel]:
        """The close-up comes first. A tier with no patterns has no charts."""
        if not (tier.close_up and tier.shapes):
            return []
        has_passes = "patterns_per_pass" in tier.tier.entry  # only a build records them
        return [
            _close_up(self._close_up, tier, tier.close_up),
            *([_passes(self._histogram, tier)] if has_passes else []),
            _reuse(self._histogram, tier),
            _diameters(self._histogram, tier, tier.shapes),
            _magnitudes(self._histogram, tier, tier.shapes),
            _code_space(self._code_space, tier, tier.shapes),
        ]


def _percents(curve: Sequence[CurvePoint]) -> list[float]:
    return [100 * point.solved / point.fields for point in curve]


def draw_curve(curve: Sequence[CurvePoint], depths: Sequence[DepthCurve], simulated: bool) -> Panel:
    subtitle = f"{curve[0].fields} simulated frames per size; 95% intervals"
    canvas = Canvas(5.3, 3.4, "Solve rate against field size", subtitle, simulated)
    axes = canvas.axes(0.65, 0.8, 4.45, 2.05)
    widths = [point.width_deg for point in curve]
    low, high = 100 * np.array([point.interval for point in curve]).T
    axes.fill_between(widths, low, high, color=PALE_BLUE, alpha=0.55, linewidth=0)
    styles = iter(_DEPTH_STYLES)
    for depth in depths or [DepthCurve(ASSUMED_STARS, list(curve), [])]:
        label = depth_label(depth.stars) if depths else None
        if depth.stars == ASSUMED_STARS:
            axes.plot(widths, _percents(curve), "o-", color=BLUE, markersize=4, label=label, zorder=3)
        else:
            colour, dashes = next(styles)
            axes.plot(widths, _percents(depth.points), dashes, color=colour, linewidth=1.2, label=label)
    if wrong := [(point.width_deg, 100 * point.wrong / point.fields) for point in curve if point.wrong]:
        axes.plot(*zip(*wrong, strict=True), "x", color=ALERT, label="solved wrongly")
    if depths or wrong:
        canvas.figure.legend(loc="lower center", ncols=5, frameon=False, fontsize=8, columnspacing=1.2)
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
