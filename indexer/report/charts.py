"""Charts of a tier's statistics, the close-up of its cells, and the solve-rate curve."""

import math
from collections.abc import Sequence

import healpy
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.patches import Circle
from matplotlib.ticker import FuncFormatter, MaxNLocator

from catalogs.base.wording import angle, rounded
from catalogs.sky.healpix import cell_side_rad, cells_of_vectors
from catalogs.sky.sphere import normalised
from indexer.evaluation import CurvePoint
from indexer.report.canvas import ALERT, BLUE, FAINT, INK, PALE_BLUE, Canvas, Panel
from indexer.report.graticule import draw_graticule
from indexer.report.maps import SHADES
from indexer.report.measurements import CloseUp, Histogram, Shapes, TierSurvey
from indexer.report.views import Zoom

_WIDTH, _HEIGHT = 3.5, 2.6
_GRID = "#e6e9ed"


def _chart(tier: TierSurvey, title: str, x_label: str, y_label: str) -> tuple[Canvas, Axes]:
    canvas = Canvas(_WIDTH, _HEIGHT, title, tier.tier.label, tier.tier.simulated)
    axes = canvas.axes(0.62, 0.48, _WIDTH - 0.8, _HEIGHT - 1.02)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=3))
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    return canvas, axes


def _bars(axes: Axes, places: np.ndarray, heights: np.ndarray, colours: list[str], headroom: float) -> None:
    boxes = [[(x - 0.42, 0), (x - 0.42, y), (x + 0.42, y), (x + 0.42, 0)] for x, y in zip(places, heights, strict=True)]
    axes.add_collection(PolyCollection(boxes, facecolors=colours, linewidths=0), autolim=False)
    axes.set(xlim=(places[0] - 0.7, places[-1] + 0.7), ylim=(0, headroom * heights.max()))


def _key(axes: Axes, *entries: tuple[str, str]) -> None:
    """A legend in coloured words, which is quicker to draw and to read than one with swatches."""
    for (text, colour), x, side in zip(entries, (0.03, 1.0), ("left", "right"), strict=False):
        axes.text(x, 0.99, text, color=colour, size=8, ha=side, va="top", transform=axes.transAxes)


def _passes(tier: TierSurvey) -> Panel:
    capped, relaxed = (tier.tier.entry[key] for key in ("patterns_per_pass", "patterns_per_relaxed_pass"))
    made = np.array(capped + relaxed, float)
    factor, unit = next(
        (pair for pair in ((1e6, "million "), (1e3, "thousand ")) if made.max() >= 2 * pair[0]), (1, "")
    )
    canvas, axes = _chart(tier, f"{tier.noun.capitalize()} made in each pass", "pass", unit + tier.noun)
    _bars(axes, np.arange(len(made)) + 1, made / factor, [BLUE] * len(capped) + [ALERT] * len(relaxed), 1.2)
    _key(axes, ("■ reuse capped", BLUE), *[("■ cap relaxed", ALERT)] * bool(relaxed))
    return canvas.panel()


def _reuse(tier: TierSurvey) -> Panel:
    canvas, axes = _chart(tier, "Star reuse", f"{tier.noun} that a star serves in", "% of stars")
    uses, cap = np.arange(len(tier.reuse)), tier.tier.entry.get("max_reuse", math.inf)
    _bars(axes, uses, 100 * tier.reuse, [ALERT if n > cap else BLUE for n in uses], 1.2)
    if math.isfinite(cap):
        _key(axes, (f"■ within the cap of {cap}", BLUE), *[("■ beyond it", ALERT)] * bool(uses[-1] > cap))
    return canvas.panel()


def _steps(axes: Axes, histogram: Histogram, colour: str, fill: bool = True) -> None:
    axes.plot(np.repeat(histogram.edges, 2), np.pad(np.repeat(100 * histogram.shares, 2), 1), color=colour, lw=1.2)
    if fill:
        axes.fill(*axes.lines[-1].get_data(), color=colour, lw=0)


def _diameters(tier: TierSurvey, shapes: Shapes) -> Panel:
    canvas, axes = _chart(tier, "Diameters", "distance from A to B (arcmin)", f"% of {tier.noun}")
    _steps(axes, shapes.diameters_arcmin, BLUE)
    axes.set_ylim(0, 120 * shapes.diameters_arcmin.shares.max())
    return canvas.panel()


def _magnitudes(tier: TierSurvey, shapes: Shapes) -> Panel:
    canvas, axes = _chart(tier, "Magnitudes", "magnitude", "% of each")
    _steps(axes, shapes.star_mags, PALE_BLUE)
    _steps(axes, shapes.faintest_mags, ALERT, fill=False)
    axes.set_ylim(0, 120 * max(shapes.star_mags.shares.max(), shapes.faintest_mags.shares.max()))
    _key(axes, ("■ cut stars", "#5d93c4"), (f"— faintest star of a {tier.noun[:-1]}", ALERT))
    return canvas.panel()


def _code_space(tier: TierSurvey, shapes: Shapes) -> Panel:
    canvas = Canvas(_WIDTH, _HEIGHT, "Code-space occupancy", tier.tier.label, tier.tier.simulated)
    axes, squares = canvas.axes(0.72, 0.48, 1.58, 1.58), len(shapes.code_space)
    steps = (np.arange(8 * squares) + 0.5) / (8 * squares) - 0.5
    inside = (np.hypot(steps, steps[:, None]) < 0.5).reshape(squares, 8, squares, 8).sum(axis=(1, 3))
    relative = shapes.code_space * inside.sum() / inside.clip(1)
    image = axes.imshow(relative, SHADES, vmin=0, vmax=2, origin="lower", extent=(-0.5, 0.5, -0.5, 0.5))
    image.set_clip_path(axes.add_patch(Circle((0, 0), 0.5, fill=False, color=FAINT, lw=0.6)))
    axes.set(xlabel="u, from A to B", ylabel="v", xticks=[-0.5, 0, 0.5], yticks=[-0.5, 0, 0.5])
    axes.spines[["top", "right"]].set_visible(False)
    bar = canvas.figure.colorbar(image, cax=canvas.axes(2.55, 0.48, 0.09, 1.58), ticks=[0, 1, 2])
    bar.set_label("inner stars, relative\nto an even spread")
    return canvas.panel()


def _cell_outlines(view: Zoom, nside: int) -> np.ndarray:
    steps = np.linspace(-1.1, 1.1, min(math.ceil(6 * view.half_width / cell_side_rad(nside)), 200)) * view.half_width
    cells = np.unique(cells_of_vectors(nside, view.directions(*np.meshgrid(steps, steps)).reshape(-1, 3)))
    corners = healpy.boundaries(nside, cells, step=6).reshape(len(cells), 3, -1).transpose(0, 2, 1)
    return view.project(np.concatenate([corners, corners[:, :1]], axis=1))


def _close_up(tier: TierSurvey, close_up: CloseUp) -> Panel:
    view, title = close_up.view, f"Cells, stars and each cell's brightest {tier.noun[:-1]}"
    canvas = Canvas(4.4, 4.3, title, f"{tier.tier.label}; × is the midpoint of AB", tier.tier.simulated)
    axes = canvas.axes(0.9, 0.5, 3.3, 3.3)
    axes.add_collection(LineCollection(list(_cell_outlines(view, tier.tier.nside)), colors="#aab3bd", linewidths=0.6))
    middles = normalised(close_up.patterns[:, 0] + close_up.patterns[:, 1])
    first = np.unique(cells_of_vectors(tier.tier.nside, middles), return_index=True)[1]
    corners = view.project(close_up.patterns[first])
    offsets = corners - corners.mean(axis=1, keepdims=True)
    corners = np.take_along_axis(corners, np.arctan2(offsets[..., 1], offsets[..., 0]).argsort()[..., None], axis=1)
    axes.add_collection(PolyCollection(list(corners), facecolors=to_rgba(BLUE, 0.12), edgecolors=BLUE, linewidths=0.7))
    brightness = np.clip(np.quantile(close_up.mags, 0.95) - close_up.mags, 0, 6)
    x, y = view.project(close_up.stars).T
    axes.scatter(x, y, s=(1.3 + 0.75 * brightness) ** 2, c=INK, linewidths=0, zorder=3)
    axes.plot(*view.project(middles[first]).T, "x", color=ALERT, markersize=4, markeredgewidth=1, zorder=4)
    draw_graticule(axes, view, lines=False)
    return canvas.panel()


def draw_close_up(tier: TierSurvey) -> list[Panel]:
    return [_close_up(tier, tier.close_up)] if tier.close_up else []


def draw_statistics(tier: TierSurvey) -> list[Panel]:
    """None for a tier with no patterns; and only a build records its passes."""
    if tier.shapes is None:
        return []
    passes = [_passes(tier)] if "patterns_per_pass" in tier.tier.entry else []
    return [*passes, _reuse(tier), *(draw(tier, tier.shapes) for draw in (_diameters, _magnitudes, _code_space))]


def draw_curve(curve: Sequence[CurvePoint], simulated: bool) -> Panel:
    subtitle = f"{curve[0].fields} simulated frames a size; 95% intervals"
    canvas = Canvas(5.3, 3.1, "Solve rate against field size", subtitle, simulated)
    axes, widths = canvas.axes(0.65, 0.5, 4.45, 2.05), np.array([point.width_deg for point in curve])
    low, high = 100 * np.array([point.interval for point in curve]).T
    axes.fill_between(widths, low, high, color=PALE_BLUE, alpha=0.55, linewidth=0)
    axes.plot(widths, [100 * point.solved / point.fields for point in curve], "o-", color=BLUE, markersize=4)
    if wrong := [(point.width_deg, 100 * point.wrong / point.fields) for point in curve if point.wrong]:
        axes.plot(*zip(*wrong, strict=True), "x", color=ALERT, label="solved wrongly")
        axes.legend(loc="center right")
    axes.set(xscale="log", ylim=(-3, 103), xlim=(widths[0] / 1.15, widths[-1] * 1.15))
    axes.set(xlabel="field width", ylabel="% of fields solved")
    marks = (1, 2, 5, 10, 20) if widths[-1] > 6 * widths[0] else (1, 1.5, 2, 3, 4, 6, 8, 10, 15, 20, 30, 40)
    ticks = [mark * unit for unit in (1 / 3600, 1 / 60, 1) for mark in marks] + [60]
    axes.set_xticks([tick for tick in ticks if widths[0] / 1.15 <= tick <= widths[-1] * 1.15])
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: angle(value)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: rounded(value)))
    axes.minorticks_off()
    axes.grid(color=_GRID, linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    return canvas.panel()
