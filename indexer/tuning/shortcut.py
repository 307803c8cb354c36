"""Try thousands of simulated fields per second, by giving the solver only the patterns that each is known to show."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catalogs.base.ranges import row_slices
from catalogs.base.threads import on_threads
from catalogs.sky.sphere import ARCSEC
from indexer.evaluation.degradation import NO_STAR
from indexer.evaluation.fields import SCALE_HINT, Camera, Fields
from indexer.tuning.trial_tiers import TrialTier, built_tiers
from solver.trial import KnownSources, PatternsByStar, TrialSolver

# Each field is charged with so many false hypotheses, as a long search of a lean index is. They raise the threshold.
REJECTED = 10_000
_JOB_FIELDS = 1000


class KnownFields(NamedTuple):
    """The sources of many fields of one camera, one field after another."""

    camera: Camera
    starts: np.ndarray
    xy: np.ndarray
    stars: np.ndarray  # the row of each source's star in the sample, or NO_STAR

    @staticmethod
    def of(fields: Fields, sample_keys: np.ndarray) -> "KnownFields":
        starts = np.zeros(len(fields) + 1, np.int64)
        xy = np.empty((len(fields) * fields.degradation.most_sources, 2), np.float32)
        stars = np.empty(len(xy), np.int32)
        for number in range(len(fields)):
            places, keys = fields.sources(number)
            starts[number + 1] = starts[number] + len(keys)
            rows = slice(starts[number], starts[number + 1])
            xy[rows] = places
            stars[rows] = np.where(keys == NO_STAR, NO_STAR, np.searchsorted(sample_keys, keys))
        return KnownFields(fields.cameras[0], starts, xy[: starts[-1]], stars[: starts[-1]])

    @property
    def catalog_stars(self) -> np.ndarray:
        """How many of each field's sources are stars of the catalog."""
        return np.diff(np.append(0, np.cumsum(self.stars != NO_STAR))[self.starts])


class Shortcut:
    """Tries fields against some tiers of a sample of `stars` stars."""

    def __init__(self, tiers: Sequence[TrialTier], stars: int) -> None:
        built = built_tiers(tiers)
        self._solver = TrialSolver(built, rejected=REJECTED) if built else None
        if built:
            self._patterns = PatternsByStar.of([trial.members for trial in tiers], stars)

    def solved(self, known: KnownFields, threads: int) -> np.ndarray:
        """Which of some fields are solved."""
        count = len(known.starts) - 1
        if (solver := self._solver) is None:
            return np.zeros(count, bool)
        size = (known.camera.width, known.camera.height)
        scale = known.camera.scale_rad_px / ARCSEC

        def some(rows: slice) -> np.ndarray:
            part = KnownSources(known.starts[rows.start : rows.stop + 1], known.xy, known.stars)
            return solver.solves_known(part, self._patterns, size, (scale * (1 - SCALE_HINT), scale * (1 + SCALE_HINT)))

        return np.concatenate(list(on_threads(some, zip(row_slices(count, _JOB_FIELDS)), threads)))
