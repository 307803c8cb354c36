"""Try thousands of simulated fields per second, by giving the solver only the patterns that each is known to show."""

from collections.abc import Iterable, Sequence

import numpy as np

from catalogs.base.ranges import row_slices, spanned
from catalogs.base.threads import on_threads
from catalogs.sky.sphere import ARCSEC
from indexer.evaluation.degradation import NO_STAR
from indexer.evaluation.fields import SCALE_HINT, Camera
from indexer.tuning.trial_tiers import TrialTier, built_tiers
from solver.trial import KnownSources, PatternsByStar, TrialSolver, shown_patterns

# Each field is charged with so many false hypotheses, as a long search of a lean index is. They raise the threshold.
REJECTED = 10_000
_JOB_FIELDS = 250  # are tried at a time
_COUNT_FIELDS = 2000  # have their patterns counted at a time
# A count of failures ends when this share of the fields, and at least so many, have been solved in a row. Even if the
# rest were no easier, 100 failures among them would be missed only once in 500 times.
_CLEAR_SHARE = 1 / 16
_LEAST_CLEAR = 250


def known_sources(fields: Iterable[tuple[np.ndarray, np.ndarray]], sample_keys: np.ndarray) -> KnownSources:
    """From the `xy` and the sky keys of each field's sources. Stars are numbered by their rows in the sample."""
    xy = []
    stars = []
    for places, keys in fields:
        xy.append(places.astype(np.float32))
        stars.append(np.where(keys == NO_STAR, NO_STAR, sample_keys.searchsorted(keys)).astype(np.int32))
    return KnownSources(np.cumsum([0, *map(len, xy)]), np.concatenate(xy), np.concatenate(stars))


def _chosen(known: KnownSources, numbers: np.ndarray) -> KnownSources:
    starts = known.starts[numbers]
    stops = known.starts[numbers + 1]
    rows = spanned(starts, stops)
    return KnownSources(np.append(0, np.cumsum(stops - starts)), known.xy.take(rows, axis=0), known.stars[rows])


class Shortcut:
    """Tries fields against some tiers of a sample of `stars` stars."""

    def __init__(self, tiers: Sequence[TrialTier], stars: int) -> None:
        built = built_tiers(tiers)
        self._solver = TrialSolver(built, rejected=REJECTED) if built else None
        if built:
            self._patterns = PatternsByStar.of([trial.members for trial in tiers], stars)

    def solved(self, known: KnownSources, camera: Camera) -> np.ndarray:
        """Which of some fields of a camera are solved."""
        if self._solver is None:
            return np.zeros(len(known.starts) - 1, bool)
        scale = camera.scale_rad_px / ARCSEC
        hint = (scale * (1 - SCALE_HINT), scale * (1 + SCALE_HINT))
        return self._solver.solves_known(known, self._patterns, (camera.width, camera.height), hint)

    def failures(self, known: KnownSources, camera: Camera, threads: int) -> int:
        """How many of some fields of a camera fail.

        A field that shows no pattern must fail, and each pattern that it shows is another chance. So the fields are
        tried from those that show the fewest, until failures have ceased. The rest count as solved.
        """
        count = len(known.starts) - 1
        if self._solver is None:
            return count
        parts = (known._replace(starts=known.starts[it.start : it.stop + 1]) for it in row_slices(count, _COUNT_FIELDS))
        shown = np.concatenate(list(on_threads(shown_patterns, ((part, self._patterns) for part in parts), threads)))
        order = np.argsort(shown, kind="stable")
        clear = max(round(_CLEAR_SHARE * count), _LEAST_CLEAR)
        failures = tried = int((shown == 0).sum())
        stop = tried + clear
        while len(due := order[tried:stop]):
            jobs = ((_chosen(known, due[rows]), camera) for rows in row_slices(len(due), _JOB_FIELDS))
            failed = np.flatnonzero(~np.concatenate(list(on_threads(self.solved, jobs, threads))))
            failures += len(failed)
            if len(failed):
                stop = tried + failed[-1] + 1 + clear
            tried += len(due)
        return failures
