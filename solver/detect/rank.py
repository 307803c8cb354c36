"""Order sources by brightness, discounted by each way in which they are unlike the picture's stars."""

from dataclasses import dataclass

import numpy as np

from solver.detect import measure as m
from solver.detect.prepare import middle

MAX_SOURCES = 2000


@dataclass(frozen=True)
class Ranking:
    name: str
    xy: np.ndarray
    flux: np.ndarray
    rejected: dict[str, int]


def soft(value, limit, power=4):
    return 1 / (1 + (np.maximum(value, 0) / limit) ** power)


def doubts(table):
    peak, radius = table[:, m.PEAK], table[:, m.RADIUS]
    d = {}
    d["cluttered"] = soft(table[:, m.CLUTTER] / peak, 0.15, 3)
    d["lopsided"] = soft(table[:, m.LOPSIDED], 0.4)
    trust = d["cluttered"] * d["lopsided"]
    best = np.argsort(-trust * peak * np.minimum(table[:, m.SIGNIFICANCE], 30) * radius)[:60]
    stretch = table[:, [m.STRETCH_PLUS, m.STRETCH_CROSS]]
    d["elongated"] = soft(np.minimum(np.hypot(*stretch.T), np.hypot(*(stretch - middle(stretch[best].T)).T)), 0.45)
    usual = middle(radius[best])
    top = table[:, m.SKY] + peak
    ceiling = np.sort(top[best])[-min(3, len(best))]
    full = peak / np.maximum(ceiling - table[:, m.SKY], peak)
    d["extended"] = np.maximum(np.minimum(1, 1.5 * usual / radius) ** 3, np.clip((full - 0.5) / 0.3, 0, 1))
    return d


def ranked(name, table, spikes):
    if not len(table):
        return Ranking(name, np.empty((0, 2)), np.empty(0), {})
    score = table[:, m.FLUX] * np.prod(list(doubts(table).values()), axis=0)
    table = table[np.argsort(-score, kind="stable")]
    table = table[m.unshadowed(table[:, m.X].copy(), table[:, m.Y].copy(), 1.5 * table[:, m.RADIUS] + 0.5, MAX_SOURCES)]
    return Ranking(name, table[:, :2].copy(), table[:, m.FLUX].copy(), {"hot pixel": spikes})
