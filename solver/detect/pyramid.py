"""Find sources at every size, in copies of the picture that halve from one level to the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from solver.detect.cleaning import CleanPicture
from solver.detect.filters import band_pass, blurred, halved, highest_first
from solver.detect.measure import measure
from solver.detect.peaks import NoiseTiles, band_pass_summits, find_summits, noise_tiles
from solver.detect.sampling import Level, are_within
from solver.spare_cores import all_begun

# In a larger picture, peaks are first sought in a binned copy. They are still measured at twice its resolution.
SEARCH_PIXELS = 8_000_000
SMALLEST_LEVEL_PX = 16
# The coarsest level takes stars up to 2.6 × 2**6 = 166 pixels in radius.
MAX_LEVELS = 7
# At 4σ a megapixel of pure noise gives some dozens of peaks, and they rank last.
PEAK_SIGMAS = 4.0
# The response to noise of one step in pixel value: the least noise assumed in a clipped or denoised sky.
QUANTUM_RESPONSE = 0.15
# The half-peak radii, in a level's own pixels, that it is trusted to measure. The ranges of two levels overlap.
MIN_LEVEL_RADIUS = 1.05
MAX_LEVEL_RADIUS = 2.6
# So many peaks are measured at the finest level. Each coarser level measures half as many.
MAX_SEEDS = 3000
# Polarity is judged at the first level this small, from so many peaks that are this significant.
POLARITY_PIXELS = 600_000
POLARITY_PEAKS = 10
POLARITY_SIGMAS = 7.0
# Dark peaks must be this many times higher than bright ones: negatives are rare.
NEGATIVE_MARGIN = 1.5
# Nearer to an edge, half a star is missing and a hot pixel has too few neighbours to be recognised.
EDGE_PX = 1.5


@dataclass(frozen=True)
class Levels:
    """The images of a pyramid. The first of a large picture is made only when all of it is asked for."""

    stored: list[np.ndarray | CleanPicture]

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, number: int) -> np.ndarray:
        if isinstance(image := self.stored[number], CleanPicture):
            self.stored[number] = image = image.whole()
        return image


@dataclass(frozen=True)
class Pyramid:
    """A picture at 1, 1/2, 1/4... of its size. All levels share one centre."""

    levels: Levels
    quantum: float  # the step between pixel values: no noise is believed to be much smaller
    _responses: dict[int, tuple[np.ndarray, NoiseTiles]] = field(default_factory=dict)
    _summits: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, first: Sequence[np.ndarray | CleanPicture], quantum: float) -> "Pyramid":
        """Add the coarser levels to the first ones."""
        levels = Levels(list(first))
        while len(levels) < MAX_LEVELS and min(levels[-1].shape) >= 2 * SMALLEST_LEVEL_PX:
            levels.stored.append(halved(levels[-1]))
        return cls(levels, quantum)

    @property
    def shape(self) -> tuple[int, ...]:
        """The height and the width at full size."""
        return self.levels.stored[0].shape

    def softened(self, level: int) -> "Pyramid":
        """The same with one level blurred (σ 1.6 of its pixels) and the coarser ones made from that."""
        return self.of([*self.levels.stored[:level], blurred(blurred(self.levels[level], 1), 2)], self.quantum)

    def first_level_within(self, pixels: int) -> int:
        """The finest level with at most so many pixels, or the last."""
        sizes = (math.prod(level.shape) for level in self.levels.stored)
        return next((n for n, size in enumerate(sizes) if size <= pixels), len(self.levels) - 1)

    def level_for(self, unit: float) -> int:
        """The coarsest level whose pixels are at most `unit` full-size ones wide, or the first."""
        return min(int(np.log2(max(unit, 1))), len(self.levels) - 1)

    def level(self, number: int, smooth: bool = False) -> Level:
        """A level that is addressed in full-size pixels. To `smooth` is to blur it by σ 0.7 of its own."""
        image = self.levels[number]
        return Level(blurred(image, 1) if smooth else image, 2.0**number, self._origin(number))

    def holds(self, number: int, places: np.ndarray) -> np.ndarray:
        """Whether places are inside the outermost pixels of a level."""
        return are_within(places, self._origin(number), self.levels.stored[number].shape, 2.0**number)

    def near(self, number: int, centres: np.ndarray, reach_px: float) -> tuple[Level, np.ndarray]:
        """A level that is true within reach of some places, and where those lie in it.

        If the level is not stored, this is a column of its cutouts, one for each place.
        """
        if not isinstance(picture := self.levels.stored[number], CleanPicture):
            return self.level(number), centres
        images, corners = picture.cutouts(centres, reach_px)
        _, height, width = images.shape
        return Level(images.reshape(-1, width), 1.0, 0j), centres - corners + 1j * height * np.arange(len(centres))

    def at(self, number: int, places: np.ndarray) -> np.ndarray:
        """A level's values at an array of places. Each of its rows must lie in one small part of the picture."""
        if isinstance(self.levels.stored[number], np.ndarray):
            return self.level(number).at(places)
        rows = places.reshape(len(places), math.prod(places.shape[1:]))
        rows = rows.real + 1j * rows.imag.clip(0, self.shape[0] - 1)  # or else they would lie in the next cutout
        centres = rows.mean(axis=1)
        level, moved = self.near(number, centres, np.abs((rows - centres[:, None]).view(float)).max(initial=0))
        return level.at(rows + (moved - centres)[:, None]).reshape(places.shape)

    def brightest_place(self) -> complex:
        """Where the picture is brightest at half its size."""
        level = self.level(min(1, len(self.levels) - 1))
        y, x = divmod(int(level.image.argmax()), level.image.shape[1])
        return level.origin + level.unit * complex(x, y)

    def peak_places(self, level: int, sigmas: float = PEAK_SIGMAS, most: int | None = None) -> np.ndarray:
        """The full-size places of a level's peaks, highest first. A large level is not filtered again for weak ones."""
        is_known = level in self._summits and (sigmas == PEAK_SIGMAS or level not in self._responses)
        summits = self._summits[level] if is_known else self._find_summits(level, sigmas)
        return self.level(level).places(summits.take(highest_first(summits["height"], most)))

    def is_negative(self) -> bool:
        """Whether dark points clearly outweigh bright ones."""
        start = self.first_level_within(POLARITY_PIXELS)
        bright = dark = 0.0
        for level in range(start, min(start + 2, len(self.levels))):
            response, tiles = self._response(level)
            bright += _weight_of_points(response, tiles)
            dark += _weight_of_points(-response, tiles)
        return dark > NEGATIVE_MARGIN * bright

    def sources(self, finest: int, every: bool = False) -> np.ndarray:
        """Measurements, in full-size pixels, of the peaks at level `finest` and above. A star may appear twice.

        Only as many are measured as a search can use, unless `every` one is asked for.
        """
        at_level = partial(self._sources_at, finest=finest, every=every)
        coarser = all_begun(at_level, range(finest + 1, len(self.levels)))
        return np.concatenate([at_level(finest), *coarser()])

    def _response(self, level: int) -> tuple[np.ndarray, NoiseTiles]:
        """A small level, band-passed, and its noise. It is kept, because the test of polarity needs it too."""
        if level not in self._responses:
            response = band_pass(self.levels[level])
            self._responses[level] = response, noise_tiles(response, self.least_noise(level))
        return self._responses[level]

    def _find_summits(self, level: int, sigmas: float) -> np.ndarray:
        if self.levels[level].size > POLARITY_PIXELS:
            return band_pass_summits(self.levels[level], self.least_noise(level), sigmas)
        return find_summits(*self._response(level), sigmas)

    def _sources_at(self, level: int, finest: int, every: bool) -> np.ndarray:
        self._summits[level] = summits = self._find_summits(level, PEAK_SIGMAS)
        most = len(summits) if every else MAX_SEEDS >> (level - finest)
        strongest = highest_first(summits["height"] * summits["significance"], most)
        seeds = summits.take(np.sort(strongest))  # row by row, for the cache
        measured = max(level - 1, 0)
        self._move(seeds, level, measured)
        radii = (0.0 if level == finest else MIN_LEVEL_RADIUS, MAX_LEVEL_RADIUS)
        table = measure(self.levels.stored[measured], seeds, 2.0 ** (level - measured), radii)
        self._move(table, measured, 0)
        table["radius"] *= 2**measured
        table["flux"] *= 4**measured
        keep = (table["peak"] > 0) & (table["flux"] > 0)
        for axis, centre in self._centre(0).items():
            keep &= np.abs(table[axis] - centre) < centre - EDGE_PX
        return table.compress(keep)

    def _origin(self, level: int) -> complex:
        """The place of a level's first pixel."""
        return complex(*self._centre(0).values()) - complex(*self._centre(level).values()) * 2.0**level

    def _centre(self, level: int) -> dict[str, float]:
        height, width = self.levels.stored[level].shape
        return {"x": (width - 1) / 2, "y": (height - 1) / 2}

    def _move(self, table: np.ndarray, old: int, new: int) -> None:
        """Turn the positions in a table from pixels of one level into those of another."""
        for axis, centre in self._centre(old).items():
            table[axis] = (table[axis] - centre) * 2.0 ** (old - new) + self._centre(new)[axis]

    def least_noise(self, level: int) -> float:
        """The least noise that is believed in the band-passed picture."""
        return QUANTUM_RESPONSE * self.quantum / 2 ** (level / 2)


def _weight_of_points(response: np.ndarray, tiles: NoiseTiles) -> float:
    """The summed height of the strongest peaks. The dark ring that the filter draws round a star adds little."""
    return float(np.sort(find_summits(response, tiles, POLARITY_SIGMAS)["height"])[-POLARITY_PEAKS:].sum())
