"""Axes of RA and Dec around a view, drawn by astropy."""

import math

from astropy import units
from astropy.visualization.wcsaxes import WCSAxes
from astropy.visualization.wcsaxes.frame import EllipticalFrame, RectangularFrame
from matplotlib.figure import Figure

from catalogs.sky.sphere import unit_vectors
from indexer.drawing.canvas import FAINT
from indexer.drawing.views import View

_BACKING = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "boxstyle": "round,pad=0.12"}


def _label_whole_sky(axes: WCSAxes) -> None:
    """The labels of RA go below the map, because on the equator they could hide a hole."""
    ra, dec = axes.coords
    below_pt = axes.bbox.height / 2 * 72 / axes.figure.dpi
    ra.set_ticks(spacing=60 * units.deg, size=0)
    ra.set_ticklabel(pad=below_pt + 8)
    dec.set_ticks(spacing=30 * units.deg)
    ra.set_axislabel(" ")
    axes.annotate("RA at the equator", (0.5, 0), (0, -27), "axes fraction", "offset points", ha="center")


def _label_polar_circles(axes: WCSAxes, view: View) -> None:
    """astropy labels the edges, which the circles around a pole do not reach."""
    dec = axes.coords["dec"]
    pole_deg = math.copysign(90, view.dec_deg)
    edge_deg = pole_deg - math.copysign(math.degrees(view.half_height), pole_deg)
    levels, spacing = dec.locator(*sorted([pole_deg, edge_deg]))
    dec.set_ticks(spacing=spacing)
    for level, label in zip(levels.value, dec.formatter(levels, spacing), strict=True):
        place = unit_vectors(view.ra_deg + 15, level)
        if abs(level) < 90 and view.shows(place):
            axes.text(*view.project(place), label, ha="center", va="center", size=7.5, bbox=_BACKING)


def add_sky_axes(figure: Figure, box: tuple[float, float, float, float], view: View) -> WCSAxes:
    """Add axes whose data coordinates are the view's plane. `box` is as for `Figure.add_axes`."""
    frame = EllipticalFrame if view.whole_sky else RectangularFrame
    axes = WCSAxes(figure, box, wcs=view.wcs, frame_class=frame)
    figure.add_axes(axes)
    axes.patch.set_visible(False)
    axes.set(xlim=(-view.half_width, view.half_width), ylim=(-view.half_height, view.half_height))
    for coordinate, name, side in zip(axes.coords, ("RA", "Dec"), "bl", strict=True):
        coordinate.set_format_unit(units.deg, decimal=True)
        coordinate.set_axislabel(name)
        coordinate.set_ticklabel(color=FAINT, size=8, exclude_overlapping=True)
        coordinate.grid(color="#8794a1", linewidth=0.4, alpha=0.6)
        if not view.whole_sky:
            coordinate.set_ticks(number=4)
            coordinate.set_ticks_position(side)
            coordinate.set_ticklabel_position(side)
            coordinate.set_axislabel_position(side)
    if view.whole_sky:
        _label_whole_sky(axes)
    elif view.shows(unit_vectors(0, math.copysign(90, view.dec_deg))):
        axes.coords["ra"].set_ticks(spacing=30 * units.deg)
        _label_polar_circles(axes, view)
    return axes
