"""Density maps, after the figure of Lang et al. 2010: the darker, the denser."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from catalogs.base.wording import angle, counted, rounded
from catalogs.sky.healpix import cell_side_rad, cells_of_vectors
from catalogs.sky.sphere import SKY_DEG2
from indexer.report.canvas import ALERT, DPI, Canvas, Panel
from indexer.report.coverage import pixel_centres, rows_of
from indexer.report.graticule import draw_graticule
from indexer.report.holes import Hole
from indexer.report.measurements import Survey, TierSurvey
from indexer.report.views import View, WholeSky

SHADES = LinearSegmentedColormap.from_list(
    "density", ["#fffbe0", "#d3ebc3", "#86c9be", "#3f9bc0", "#23629e", "#14224f"], N=64
)
_OUTSIDE = (226, 229, 233)
_SKY_INCHES, _ZOOM_INCHES = 4.7, 3.1
_MOST_SAMPLES = 3  # a side of a picture's pixel
_MOST_SPECKS = 100_000
_MOST_RINGS, _MOST_NUMBERS = 100, 10


class Layer(NamedTuple):
    """Values in the HEALPix pixels of a footprint, and what to call them."""

    nside: int
    pixels: np.ndarray
    values: np.ndarray
    scale: Normalize
    title: str
    subtitle: str
    unit: str


class Raster:
    """The pixels of a view's picture. Each shows the mean of the map over it, so that the two grids make no moiré."""

    def __init__(self, view: View) -> None:
        self.view = view
        self.width = round(DPI * (_SKY_INCHES if isinstance(view, WholeSky) else _ZOOM_INCHES))
        self.height = round(self.width * view.half_height / view.half_width)
        self._side = 2 * view.half_width / self.width
        self._directions: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._located: tuple[int, np.ndarray, np.ndarray] | None = None

    def _samples(self, nside: int) -> tuple[np.ndarray, np.ndarray]:
        """Points on the sky, several to a pixel where cells are small: the picture's pixel and the map's of each."""
        if self._located and self._located[0] == nside:
            return self._located[1:]
        across = min(math.ceil(1.5 * self._side / cell_side_rad(nside)), _MOST_SAMPLES)
        if across not in self._directions:
            row, column = np.divmod(np.arange(self.height * self.width * across**2), self.width * across)
            x, y = ((steps + 0.5) / across - size / 2 for steps, size in ((column, self.width), (row, self.height)))
            vectors = self.view.directions(x * self._side, y * self._side)
            on_sky = np.isfinite(vectors[:, 2])
            self._directions[across] = (row // across * self.width + column // across)[on_sky], vectors[on_sky]
        places, vectors = self._directions[across]
        self._located = nside, places, cells_of_vectors(nside, vectors)
        return self._located[1:]

    def means(self, nside: int, pixels: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The picture's values, NaN outside the footprint, and which of its pixels are on the sky. Row 0 is lowest."""
        places, cells = self._samples(nside)
        rows, on_sky = rows_of(pixels, cells), np.zeros(self.width * self.height, bool)
        on_sky[places] = True
        places, shown = places[rows >= 0], values[rows[rows >= 0]]
        if cell_side_rad(nside) < self._side and np.count_nonzero(np.bincount(places)) < len(on_sky) / 500:
            specks, rows = self._specks(nside, pixels)
            places, shown = np.concatenate([places, specks]), np.concatenate([shown, values[rows]])
        number = np.bincount(places, minlength=len(on_sky))
        means = np.bincount(places, shown, len(on_sky)) / np.where(number, number, np.nan)
        return means.reshape(self.height, self.width), on_sky.reshape(self.height, self.width)

    def _specks(self, nside: int, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scattered patches can be smaller than a pixel of the picture: this makes each a visible dot."""
        rows = np.arange(0, len(pixels), 1 + len(pixels) // _MOST_SPECKS)
        x, y = (self.view.project(pixel_centres(nside, pixels[rows])) / self._side).T
        x, y = np.floor(x + self.width / 2).astype(int), np.floor(y + self.height / 2).astype(int)
        inside = (x > 1) & (x < self.width - 2) & (y > 1) & (y < self.height - 2)
        around = (np.arange(-2, 3)[:, None] * self.width + np.arange(-2, 3)).ravel()
        return ((y * self.width + x)[inside, None] + around).ravel(), np.repeat(rows[inside], len(around))

    def colours(self, layer: Layer) -> np.ndarray:
        means, on_sky = self.means(layer.nside, layer.pixels, layer.values)
        covered = np.isfinite(means)
        picture = np.full((*means.shape, 3), 255, np.uint8)
        picture[on_sky] = _OUTSIDE
        picture[covered] = SHADES(layer.scale(means[covered].clip(layer.scale.vmin)), bytes=True)[:, :3]
        return picture


def catalog_layer(survey: Survey) -> Layer | None:
    if survey.catalog is None:
        return None
    nside, (pixels, counts) = survey.catalog_nside, survey.catalog
    density, unit = counts * (12 * nside * nside / SKY_DEG2), "deg²"
    if np.median(density) >= 36_000:
        density, unit = density / 3600, "arcmin²"
    low, high = np.quantile(density[counts > 0], [0.02, 0.999])
    wide = high > 4 * np.median(density[counts > 0])
    scale = LogNorm(low / 1.5, high) if wide else Normalize(0, 1.1 * high)
    name = survey.index.name if len(survey.index.name) <= 36 else survey.index.name[:35] + "…"
    subtitle = f"{counts.sum():,} stars after curation"
    return Layer(nside, pixels, density, scale, f"Catalog of {name}", subtitle, f"stars per {unit}")


def tier_layers(surveyed: TierSurvey) -> tuple[Layer, Layer]:
    """The cut's stars and the patterns. The scale ends a little above what the recipe asks for."""
    tier, coverage, noun = surveyed.tier, surveyed.coverage, surveyed.noun
    cell = angle(math.degrees(cell_side_rad(tier.nside)), 2)

    def layer(counts: np.ndarray, due: float, title: str, subtitle: str, things: str) -> Layer:
        values = counts / np.float32(coverage.cells_per_pixel)
        high = float(np.quantile(values[coverage.interior], 0.995)) if len(values) else 0.0
        scale = Normalize(0, 1.25 * (high if 0 < high < due / 4 else max(due, high) or 1))
        return Layer(coverage.nside, coverage.pixels, values, scale, title, subtitle, f"{things} per {cell} cell")

    cap, holes = tier.entry["stars_per_cell"], f", {counted(len(surveyed.holes), 'hole')}" if surveyed.holes else ""
    return (
        layer(coverage.stars, cap, f"Cut stars, {tier.label}", f"{tier.stars:,} stars, nside {tier.nside:,}", "stars"),
        layer(
            coverage.patterns,
            tier.entry.get("passes", 0),
            f"{noun.capitalize()}, {tier.label}",
            counted(tier.patterns, noun[:-1]) + holes,
            noun,
        ),
    )


def _mark_holes(axes: Axes, raster: Raster, holes: Sequence[tuple[int, Hole]]) -> None:
    view = raster.view
    points_per_rad = raster.width / DPI * 72 / (2 * view.half_width)
    places = view.project(np.array([hole.centre for _, hole in holes]))
    radii = np.radians([hole.radius_deg for _, hole in holes]) * points_per_rad + 3
    for colour, width in (("white", 2.2), (ALERT, 1.1)):
        axes.scatter(places[:, 0], places[:, 1], (2 * radii) ** 2, "none", edgecolors=colour, lw=width, zorder=4)
    backing = {"facecolor": ALERT, "linewidth": 0, "boxstyle": "round,pad=0.15"}
    for (number, _), (x, y), radius in zip(holes[:_MOST_NUMBERS], places, radii, strict=False):
        if abs(x) < view.half_width and abs(y) < view.half_height:
            offset = (0.71 * radius + 4) / points_per_rad
            style = {"color": "white", "size": 7.5, "weight": "bold", "ha": "center", "va": "center", "zorder": 5}
            axes.text(x - math.copysign(offset, x), y - math.copysign(offset, y), str(number), style, bbox=backing)


def _ticks(scale: Normalize) -> list[float]:
    low, high = scale.vmin or 0.0, scale.vmax or 1.0
    if isinstance(scale, LogNorm):
        digits = (1, 2, 5) if high < 100 * low else (1,)
        ticks = [digit * 10.0**power for power in range(-6, 12) for digit in digits]
    else:
        ticks = list(MaxNLocator(6, steps=[1, 2, 4, 5, 10]).tick_values(low, high))
    return [tick for tick in ticks if low <= tick <= high]


def draw_map(raster: Raster, layer: Layer, simulated: bool, holes: Sequence[tuple[int, Hole]] = ()) -> Panel:
    """One layer in one view; `holes` come with their numbers in the report's list."""
    view, width, height = raster.view, raster.width / DPI, raster.height / DPI
    left, below, right = (0.5, 1.05, 0.2) if isinstance(view, WholeSky) else (0.9, 1.1, 0.25)
    canvas = Canvas(left + width + right, below + height + 0.5, layer.title, layer.subtitle, simulated)
    canvas.figure.figimage(raster.colours(layer), round(left * DPI), round(below * DPI), origin="lower", zorder=-1)
    axes = canvas.axes(left, below, width, height)
    axes.set_facecolor("none")
    if holes:
        _mark_holes(axes, raster, holes)
    draw_graticule(axes, view)
    bar_axes = canvas.axes(left + width / 2 - 1.5, 0.45, 3.0, 0.09)
    bar = canvas.figure.colorbar(ScalarMappable(layer.scale, SHADES), cax=bar_axes, orientation="horizontal")
    bar.minorticks_off()
    ticks = _ticks(layer.scale)
    bar.set_ticks(ticks, labels=[rounded(tick) for tick in ticks])
    bar.set_label(layer.unit, labelpad=2)
    return canvas.panel()


class Atlas(NamedTuple):
    """The maps of an index, one panel for each view."""

    catalog: list[Panel]  # none for a converted index
    stars: list[list[Panel]]  # by tier
    patterns: list[list[Panel]]

    def rows(self, tier: int) -> list[list[Panel]]:
        """Catalog, cut and patterns: from top to bottom for the whole sky, or else from left to right for each view."""
        layers = [panels for panels in (self.catalog, self.stars[tier], self.patterns[tier]) if panels]
        wide = layers[0][0].image.width > _SKY_INCHES * DPI
        return layers if wide else [list(row) for row in zip(*layers, strict=True)]


def _numbered_holes(survey: Survey, tier: TierSurvey) -> list[tuple[int, Hole]]:
    """A tier's largest holes, each with the number of its place in the report's list."""
    places = {number: place for number, place in enumerate(survey.holes, 1) if tier.number in place.tiers}
    numbers, centres = list(places), np.array([place.centre for place in places.values()])
    return [(numbers[(centres @ hole.centre).argmax()], hole) for hole in tier.holes[:_MOST_RINGS]]


def draw_atlas(survey: Survey) -> Atlas:
    rasters, simulated = [Raster(view) for view in survey.views], survey.index.simulated
    catalog = catalog_layer(survey)
    atlas = Atlas([draw_map(raster, catalog, simulated) for raster in rasters] if catalog else [], [], [])
    for tier in survey.tiers:
        holes, (stars, patterns) = _numbered_holes(survey, tier), tier_layers(tier)
        atlas.stars.append([draw_map(raster, stars, simulated) for raster in rasters])
        atlas.patterns.append([draw_map(raster, patterns, simulated, holes) for raster in rasters])
    return atlas
