"""Find peaks at every size, in copies of the picture that halve from one level to the next."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from solver.detect import measure as m
from solver.detect.filters import blurred, find_summits, halved, tile_noise
from solver.detect.prepare import middle

# The side of a tile that has its own noise estimate: small enough to follow the outline of a tree.
NOISE_TILE_PX = 32
SMALLEST_LEVEL_PX = 16
# The coarsest level takes stars up to 2.6 × 2**6 = 166 pixels in radius.
MAX_LEVELS = 7
# At 4σ a megapixel of pure noise gives some dozens of peaks, and they rank last.
PEAK_SIGMAS = 4.0
# The response to noise of one step in pixel value: the least noise assumed in a clipped or denoised sky.
QUANTUM_RESPONSE = 0.15
# Half-peak radii, in a level's own pixels, that it is trusted to measure. The ranges of two levels overlap.
LEVEL_RADII = (1.05, 2.6)
# The peaks measured at the finest level. Each coarser level measures half as many.
MAX_SEEDS = 3000
# Polarity is judged at the first level this small, from peaks this significant.
POLARITY_PIXELS = 600_000
POLARITY_SIGMAS = 7.0
POLARITY_PEAKS = 10
# Dark peaks must be this many times higher than bright ones: negatives are rare.
NEGATIVE_MARGIN = 1.5
# Nearer to an edge, half a star is missing and a hot pixel has too few neighbours to be recognised.
EDGE_PX = 1.5


@dataclass(frozen=True)
class Pyramid:
    """A picture at 1, 1/2, 1/4... of its size. All levels share one centre."""

    levels: list[np.ndarray]
    quantum: float

    @classmethod
    def of(cls, image: np.ndarray, quantum: float) -> "Pyramid":
        levels = [image]
        while len(levels) < MAX_LEVELS and min(levels[-1].shape) >= 2 * SMALLEST_LEVEL_PX:
            levels.append(halved(levels[-1]))
        return cls(levels, quantum)

    def softened(self, level: int) -> "Pyramid":
        """The same with one level blurred (σ 1.6 of its pixels) and the coarser ones made from that."""
        levels = [*self.levels[:level], blurred(blurred(self.levels[level], 1), 2)]
        while len(levels) < len(self.levels):
            levels.append(halved(levels[-1]))
        return Pyramid(levels, self.quantum)

    def first_level_within(self, pixels: int) -> int:
        """The finest level with at most so many pixels, or the last."""
        return next((n for n, level in enumerate(self.levels) if level.size <= pixels), len(self.levels) - 1)

    def is_negative(self) -> bool:
        """Whether dark points clearly outweigh bright ones."""
        start = self.first_level_within(POLARITY_PIXELS)
        bright = dark = 0.0
        for level in range(start, min(start + 2, len(self.levels))):
            response = band_pass(self.levels[level])
            bright += _weight_of_points(self._summits(response, level, POLARITY_SIGMAS))
            dark += _weight_of_points(self._summits(-response, level, POLARITY_SIGMAS))
        return dark > NEGATIVE_MARGIN * bright

    def sources(self, finest: int) -> np.ndarray:
        """Measurements, in full-size pixels, of the peaks at level `finest` and above. A star may appear twice."""
        return np.concatenate([self._sources_at(level, finest) for level in range(finest, len(self.levels))])

    def _sources_at(self, level: int, finest: int) -> np.ndarray:
        summits = self._summits(band_pass(self.levels[level]), level, PEAK_SIGMAS)
        strength = summits[:, 2] * summits[:, 3]
        summits = summits[np.argsort(-strength, kind="stable")[: MAX_SEEDS >> (level - finest)]]
        measured = max(level - 1, 0)
        table = m.measure(
            self.levels[measured], self._moved(summits[:, :2], level, measured), 2.0 ** (level - measured)
        )
        table[:, m.SIGNIFICANCE], table[:, m.ROUGHNESS] = summits[:, 3], summits[:, 4]
        table[:, [m.X, m.Y]] = self._moved(table[:, [m.X, m.Y]], measured, 0)
        table[:, m.RADIUS] *= 2**measured
        table[:, m.FLUX] *= 4**measured
        radius = table[:, m.RADIUS] / 2**level
        fits = (radius <= LEVEL_RADII[1]) & ((radius >= LEVEL_RADII[0]) | (level == finest))
        centre = (np.array(self.levels[0].shape[::-1]) - 1) / 2
        fits &= (np.abs(table[:, [m.X, m.Y]] - centre) < centre - EDGE_PX).all(axis=1)
        return table[fits & (table[:, m.PEAK] > 0) & (table[:, m.FLUX] > 0)]

    def _moved(self, xy: np.ndarray, source: int, target: int) -> np.ndarray:
        """Positions at one level, as positions at another."""
        old, new = ((np.array(self.levels[level].shape[::-1]) - 1) / 2 for level in (source, target))
        return np.ascontiguousarray((xy - old) * 2.0 ** (source - target) + new)

    def _summits(self, response: np.ndarray, level: int, sigmas: float) -> np.ndarray:
        """Rows of x, y, height, significance, and the noise of the neighbourhood over that of the whole level."""
        rows, columns = (_tile_edges(side) for side in response.shape)
        noise = tile_noise(response, rows, columns)
        # A tile that is mostly blank or burnt out says too little about the noise in the rest of it.
        floor = max(QUANTUM_RESPONSE * self.quantum / 2 ** (level / 2), 0.5 * float(middle(noise.ravel())))
        noise = np.maximum(noise, floor)
        found = np.empty((response.size // 16 + 16, 4))
        found = found[: find_summits(response, noise, rows, columns, sigmas, found)]
        around = middle(sliding_window_view(np.pad(noise, 1, mode="edge"), (3, 3)).reshape(*noise.shape, 9))
        tile = np.searchsorted(rows, found[:, 1], "right") - 1, np.searchsorted(columns, found[:, 0], "right") - 1
        return np.column_stack([found, around[tile] / middle(noise.ravel())])


def band_pass(image: np.ndarray) -> np.ndarray:
    """A difference of Gaussians (σ 0.7 and 2.2 pixels): it flattens the sky and is a matched filter for small stars."""
    fine = blurred(image, 1)
    fine -= blurred(fine, 3)
    return fine


def _tile_edges(side: int) -> np.ndarray:
    return np.rint(np.linspace(0, side, max(round(side / NOISE_TILE_PX), 1) + 1)).astype(np.int64)


def _weight_of_points(summits: np.ndarray) -> float:
    """The summed height of the strongest peaks. The dark ring that the filter draws round a star adds little."""
    return float(np.sort(summits[:, 2])[-POLARITY_PEAKS:].sum())
