"""The chart of a tuning: solve rate against bytes, and for a range of fields also against their width."""

import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from catalogs.base.files import PathLike
from catalogs.base.replacing import input_key
from catalogs.base.wording import angle, size_text
from indexer.drawing.canvas import ALERT, BLUE, FAINT, INK, PALE_BLUE, Canvas
from indexer.drawing.files import FigureFile, figure_path
from indexer.tuning.results import Tuning

# In inches.
_PANEL = 5.0
_GAP = 1.0
_HEIGHT = 5.4
_BOTTOM = 1.5  # for the legend
_STYLES = {"tuned": (ALERT, "*", 13), "the paper's settings": (INK, "s", 6), "as given": (BLUE, "D", 6)}
_BAND_COLOURS = (PALE_BLUE, "#b5d6b0", "#e3cba0", "#cdb9de", "#bfc5cc")
_MARKED_RATES = (0, 50, 90, 99, 99.9, 99.99, 99.999)


def _ceiling(tuning: Tuning) -> float:
    """The share of failures at which 100% is drawn: a power of ten below all that were measured."""
    rates = [size.solve_rate for score in tuning.scores.values() for size in score.sizes]
    rates += [score.solve_rate for score in tuning.scores.values()]
    rates += [it.solve_rate for it in tuning.tried] + [tuning.solve_rate or 0]
    return 10 ** math.floor(math.log10(min(1 - rate for rate in rates if rate < 1) / 2))


def _failure(tuning: Tuning, rate: float) -> float:
    return 1 - rate or _ceiling(tuning)


def _rate_axes(canvas: Canvas, number: int, tuning: Tuning, x_label: str) -> Axes:
    """The share that fails runs down a logarithmic scale, so each further nine of the rate takes the same room."""
    axes = canvas.axes(0.8 + number * (_PANEL + _GAP), _BOTTOM, _PANEL, _HEIGHT - _BOTTOM - 0.65)
    axes.set(xscale="log", yscale="log", xlabel=x_label, ylabel="% of fields solved")
    ceiling = _ceiling(tuning)
    rates = [rate for rate in _MARKED_RATES if 1 - rate / 100 > 2 * ceiling]
    axes.set_yticks([*(1 - rate / 100 for rate in rates), ceiling], [*(f"{rate:g}" for rate in rates), "all"])
    axes.set_ylim(1.15, ceiling / 1.4)
    axes.minorticks_off()
    axes.grid(color="#e6e9ed", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    if tuning.solve_rate:
        axes.axhline(1 - tuning.solve_rate, color=FAINT, linestyle="--", linewidth=0.8, label="the goal")
    return axes


def _finish(axes: Axes) -> None:
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)))
    axes.legend(loc="upper left", bbox_to_anchor=(-0.05, -0.13), ncols=2)


def _against_bytes(axes: Axes, tuning: Tuning) -> None:
    is_range = len(tuning.tuned.sizes) > 1
    for at, width in enumerate(dict.fromkeys(it.width_deg for it in tuning.tried)):
        points = [(it.bytes, _failure(tuning, it.solve_rate)) for it in tuning.tried if it.width_deg == width]
        label = f"one tier, tried from {angle(width)}" if is_range else "tried in the search"
        sizes, failures = zip(*points, strict=True)
        axes.scatter(sizes, failures, s=12, color=_BAND_COLOURS[at % len(_BAND_COLOURS)], label=label)
    if tuning.max_bytes:
        axes.axvline(tuning.max_bytes, color=FAINT, linestyle=":", linewidth=0.8, label="the most bytes")
    for name, score in tuning.scores.items():
        colour, marker, size = _STYLES[name]
        label = f"{name}, {size_text(score.bytes)}"
        failure = _failure(tuning, score.solve_rate)
        axes.plot(score.bytes, failure, marker, color=colour, markersize=size, label=label, zorder=3)
        if not is_range:
            axes.vlines(score.bytes, failure, 1 - score.lower_bound, colour, linewidth=1)
    axes.xaxis.set_major_formatter(lambda value, _: size_text(value))
    _finish(axes)


def _against_width(axes: Axes, tuning: Tuning) -> None:
    for name, score in tuning.scores.items():
        colour, marker, size = _STYLES[name]
        widths = [it.fov_deg[0] for it in score.sizes]
        failures = [_failure(tuning, it.solve_rate) for it in score.sizes]
        axes.plot(widths, failures, marker=marker, color=colour, markersize=0.6 * size, linewidth=1, label=name)
    axes.xaxis.set_major_formatter(lambda value, _: angle(value))
    _finish(axes)


def _figure(tuning: Tuning) -> Figure:
    is_range = len(tuning.tuned.sizes) > 1
    note = "large marks are means over the sizes" if is_range else "lines reach down to the 95% bound"
    subtitle = f"Simulated fields of {tuning.fields_text}; {note}"
    width = (1 + is_range) * (_PANEL + _GAP) + 0.2
    title = f"Solve rate against bytes: {tuning.recipe.name}"
    canvas = Canvas(width, _HEIGHT, title, subtitle, tuning.estimate.simulated)
    _against_bytes(_rate_axes(canvas, 0, tuning, "size"), tuning)
    if is_range:
        _against_width(_rate_axes(canvas, 1, tuning, "field width"), tuning)
    return canvas.figure


def chart_path(out: PathLike) -> Path:
    return figure_path(out, "tuning.png")


def plot_tuning(tuning: Tuning, out: PathLike, *, force: bool = False) -> Path:
    """Draw the solve rate of a `tuning` against bytes, with the tuned recipe and the paper's settings marked.

    `out` is a .png, .svg or .pdf file, or a folder. Returns the file's path. Raises `InputError` if writing fails, or
    if the file is anything but an earlier chart of the same tuning and `force` is not set.
    """
    return FigureFile(chart_path(out), input_key(tuning.text), force).save(lambda: _figure(tuning))
