"""Density maps, after the figure of Lang et al. 2010: the darker, the denser."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from PIL import Image

from catalogs.base.wording import angle, counted, rounded
from catalogs.sky.footprint import Footprint
from catalogs.sky.healpix import cell_side_rad
from indexer.drawing.canvas import ALERT, DPI, Canvas, Panel, box_in, rendered
from indexer.drawing.sky_axes import add_sky_axes
from indexer.drawing.views import View
from indexer.report.holes import Hole
from indexer.report.measurements import CatalogMap, IndexMeasurements, TierMeasurements
from indexer.report.raster import Raster
from solver.index.manifest import has_limited_depth
from solver.index.reader import Index

SHADES = LinearSegmentedColormap.from_list(
    "density", ["#fffbe0", "#d3ebc3", "#86c9be", "#3f9bc0", "#23629e", "#14224f"], N=64
)
_OUTSIDE = (226, 229, 233, 255)
_MOST_RINGS = 100
_MOST_NUMBERS = 10
_LONGEST_NAME = 36
_NUMBER_STYLE = {"color": "white", "size": 7.5, "weight": "bold", "ha": "center", "va": "center"}
_NUMBER_BACKING = {"facecolor": ALERT, "linewidth": 0, "boxstyle": "round,pad=0.15"}


class _Layer(NamedTuple):
    """A value for each row of a footprint, and what to call them."""

    footprint: Footprint
    values: np.ndarray
    scale: Normalize
    title: str
    subtitle: str
    unit: str
    holes: Sequence[tuple[int, Hole]] = ()  # each with its number in the report's list


def _catalog_layer(catalog: CatalogMap, index: Index) -> _Layer:
    name = index.name
    density = catalog.stars / catalog.footprint.cell_deg2
    unit = "deg²"
    if np.median(density) >= 10 * 3600:
        density /= 3600
        unit = "arcmin²"
    low, median, high = np.quantile(density[density > 0], [0.02, 0.5, 0.999])
    return _Layer(
        footprint=catalog.footprint,
        values=density,
        scale=LogNorm(low / 1.5, high) if high > 4 * median else Normalize(0, 1.1 * high),
        title="Catalog of " + (name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"),
        subtitle=f"{catalog.stars.sum():,} stars"
        + (", fetched to a limited depth" if has_limited_depth(index.manifest) else " after curation"),
        unit=f"stars per {unit}",
    )


def _tier_layer(measured: TierMeasurements, counts: np.ndarray, due: int, things: str, subtitle: str) -> _Layer:
    """The scale ends a little above the count per cell that is `due` by the recipe."""
    values = counts / np.float32(measured.counts.cells_per_pixel)
    high = float(np.quantile(values[measured.counts.interior], 0.995)) if len(values) else 0.0
    top = high if 0 < high < due / 4 else max(due, high)
    return _Layer(
        footprint=measured.counts.footprint,
        values=values,
        scale=Normalize(0, 1.25 * (top or 1)),
        title=f"{things.capitalize()}, {measured.tier.label}",
        subtitle=subtitle,
        unit=f"{things} per {angle(math.degrees(cell_side_rad(measured.tier.nside)), 2)} cell",
    )


def _star_layer(measured: TierMeasurements) -> _Layer:
    tier = measured.tier
    subtitle = f"{tier.stars:,} stars, nside {tier.nside:,}"
    return _tier_layer(measured, measured.counts.stars, math.ceil(tier.stars_per_full_cell), "cut stars", subtitle)


def _pattern_layer(measured: TierMeasurements, listed: Sequence[Hole]) -> _Layer:
    tier = measured.tier
    subtitle = counted(tier.patterns, measured.noun)
    if measured.holes:
        subtitle += f", {counted(len(measured.holes), 'hole')}"
    layer = _tier_layer(measured, measured.counts.patterns, tier.entry.get("passes", 0), f"{measured.noun}s", subtitle)
    numbers = [number for number, place in enumerate(listed, 1) if measured.number in place.tiers]
    centres = np.array([listed[number - 1].centre for number in numbers])
    holes = [(numbers[(centres @ hole.centre).argmax()], hole) for hole in measured.holes[:_MOST_RINGS]]
    return layer._replace(holes=holes)


def _ticks(scale: Normalize) -> list[float]:
    low = scale.vmin or 0.0
    high = scale.vmax or 1.0
    if isinstance(scale, LogNorm):
        digits = (1, 2, 5) if high < 100 * low else (1,)
        ticks = [digit * 10.0**power for power in range(-6, 12) for digit in digits]
    else:
        ticks = list(MaxNLocator(6, steps=[1, 2, 4, 5, 10]).tick_values(low, high))
    return [tick for tick in ticks if low <= tick <= high]


class _MapDrawer:
    """Draws layers in one view. astropy is slow to draw sky axes, so one picture of them is laid over every layer."""

    def __init__(self, view: View) -> None:
        # All of these are in inches.
        self._width = 4.7 if view.whole_sky else 3.1
        self._raster = Raster(view, round(DPI * self._width))
        height = self._raster.height / DPI
        left = 0.5 if view.whole_sky else 0.9
        bottom = 1.1
        self._size = (left + self._width + 0.3, bottom + height + 0.5)
        self._centre = np.array([left + self._width / 2, bottom + height / 2])
        figure = Figure(self._size, DPI, facecolor="none")
        add_sky_axes(figure, box_in(figure, left, bottom, self._width, height), view)
        self._axes = rendered(figure)
        self._top_left_px = (round(DPI * left), self._axes.height - round(DPI * bottom) - self._raster.height)

    def _colours(self, layer: _Layer) -> np.ndarray:
        """RGBA bytes, which are clear off the sky. Row 0 is lowest."""
        means, on_sky = self._raster.means(layer.footprint, layer.values)
        covered = np.isfinite(means)
        # The four bytes of a pixel are moved as one number, which is several times as fast.
        colours = on_sky * np.array(_OUTSIDE, np.uint8).view(np.uint32)
        shares = np.asarray(layer.scale(means[covered].clip(layer.scale.vmin)))
        colours[covered] = SHADES(shares, bytes=True).view(np.uint32)[:, 0]
        return colours[..., None].view(np.uint8)

    def _map(self, layer: _Layer) -> Image.Image:
        """The colours under the sky axes, on white."""
        picture = Image.new("RGBA", self._axes.size, "white")
        picture.alpha_composite(Image.fromarray(np.flipud(self._colours(layer))), self._top_left_px)
        return Image.alpha_composite(picture, self._axes)

    def _ring_holes(self, canvas: Canvas, layer: _Layer) -> None:
        view = self._raster.view
        inches_per_rad = self._width / (2 * view.half_width)
        for rank, (number, hole) in enumerate(layer.holes):
            if not view.shows(hole.centre):
                continue
            offset = view.project(hole.centre) * inches_per_rad
            radius = math.radians(hole.radius_deg) * inches_per_rad + 0.04
            for colour, width in (("white", 2.2), (ALERT, 1.1)):
                ring = Circle(self._centre + offset, radius, fill=False, color=colour, linewidth=width)
                ring.set_transform(canvas.figure.dpi_scale_trans)
                canvas.figure.add_artist(ring)
            if rank < _MOST_NUMBERS:  # beside the ring, towards the middle of the map
                x, y = self._centre + offset - np.copysign(radius / math.sqrt(2) + 0.055, offset)
                canvas.text(x, y, str(number), bbox=_NUMBER_BACKING, **_NUMBER_STYLE)

    def draw(self, layer: _Layer, simulated: bool) -> Panel:
        canvas = Canvas(*self._size, layer.title, layer.subtitle, simulated)
        self._ring_holes(canvas, layer)
        axes = canvas.axes(self._centre[0] - 1.5, 0.45, 3.0, 0.09)
        bar = canvas.figure.colorbar(ScalarMappable(layer.scale, SHADES), axes, orientation="horizontal")
        bar.set_ticks(ticks := _ticks(layer.scale), labels=[rounded(tick) for tick in ticks])
        bar.minorticks_off()
        bar.set_label(layer.unit, labelpad=2)
        return canvas.panel_over(self._map(layer))


class TierMaps(NamedTuple):
    """The maps of a tier, with one panel for each view; and how its file arranges them with those of the catalog."""

    stars: list[Panel]
    patterns: list[Panel]
    rows: Sequence[Sequence[Panel]]


class Atlas:
    """Draws the maps of an index. `catalog` has one panel for each view, or none if the index has no record of it."""

    def __init__(self, measured: IndexMeasurements) -> None:
        self._measured = measured
        self._drawers = [_MapDrawer(view) for view in measured.views]
        self.catalog = self._drawn(_catalog_layer(measured.catalog, measured.index)) if measured.catalog else []

    def _drawn(self, layer: _Layer) -> list[Panel]:
        return [drawer.draw(layer, self._measured.index.simulated) for drawer in self._drawers]

    def draw(self, tier: TierMeasurements) -> TierMaps:
        """Catalog, cut and patterns run from top to bottom for the whole sky, or else from left to right."""
        stars = self._drawn(_star_layer(tier))
        patterns = self._drawn(_pattern_layer(tier, self._measured.holes))
        layers = [panels for panels in (self.catalog, stars, patterns) if panels]
        whole_sky = self._measured.views[0].whole_sky
        return TierMaps(stars, patterns, layers if whole_sky else list(zip(*layers, strict=True)))
