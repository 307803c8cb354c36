"""The solver as users call it."""

import os
import threading
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from catalogs.base.errors import InputError
from catalogs.base.files import PathLike
from catalogs.base.messages import Message, Option
from solver.exposure import Exposure
from solver.index.reader import Index, same_tier
from solver.inputs import Picture, SourceList
from solver.inputs.reading import Image, frames_of, read_other
from solver.opening import open_index
from solver.options import EVERY_HDU, SolveOptions, refuse_keywords
from solver.results import Result, Solution
from solver.search.allowance import Allowance
from solver.search.run import run
from solver.search.tiers import TierSet
from solver.verify.decision import Decision

if TYPE_CHECKING:
    import pandas as pd

    from solver.sequence.files import SequencePlace


def _checked_sources(xy: ArrayLike) -> np.ndarray:
    remedy = "give one row of x and y per source"
    try:
        sources = np.asarray(xy, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"xy is not an array of numbers ({error})", remedy) from None
    if sources.ndim == 2 and sources.shape[1] == 2:
        return sources
    if sources.size:
        raise InputError(f"xy has the shape {sources.shape}", remedy)
    return sources.reshape(0, 2)


class Solver:
    """Solves images against all the tiers of some indices, in lock-step. Threads may share it; keep it for many solves.

    - `indices`: one index or several. Each is a folder that `indexer build` wrote, an `Index`, an Astrometry.net index
      file, or a folder of those.
    - `decision`: the `Decision` that sets the threshold for accepting a match. The default is the paper's.

    The attribute `indices` lists the opened indices, `tiers` their tiers in the order of the search, and `decision`
    is the decision in use. A solver is pickled as its decision and the absolute paths of its indices, which are opened
    again when it is unpickled.

    The methods that solve take the keywords of `SolveOptions`. They also take `cancel`, an event that another thread
    may set to end the search with the status `timed_out`.

    Raises `InputError` if an index is missing or damaged, or unless the indices hold from 1 to 512 tiers with patterns.
    A solve raises it if the files of an index have been overwritten since it was opened.
    """

    def __init__(self, indices: PathLike | Iterable[PathLike], decision: Decision | None = None) -> None:
        paths = [indices] if isinstance(indices, str | os.PathLike) else list(indices)
        self.indices = [open_index(path) for path in paths]
        self.decision = decision or Decision()
        self._set = TierSet([index.tiers for index in self.indices], self.decision.log_threshold)
        self.tiers = self._set.tiers
        self._turn = 0
        self._origins = [path if isinstance(path, Index) else Path(path).absolute() for path in paths]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._origins, self.decision)

    def results(
        self,
        exposure: Exposure,
        options: SolveOptions,
        cancel: threading.Event | None = None,
        place: "SequencePlace | None" = None,
        checks_hints: bool = True,
    ) -> list[Result]:
        """The result for each detector. The other methods, the command and the service all end here.

        A caller that searches one exposure several times lets only one of the searches check the hints.
        """
        self.require_same_indices()
        allowance = Allowance(options.timeout_s, cancel)
        # Several detectors, and one that is solved through its header's WCS, have their own hints and distortion.
        if place and len(exposure.detectors) == 1 and not exposure.detectors[0].camera:
            results = [place.frames.solve(place.number, exposure, options, self._set, allowance)]
        else:
            results = run(exposure, options, self._set, allowance, checks_hints)
        self.require_same_indices(even_if_recent=False)
        return results

    def require_same_indices(self, even_if_recent: bool = True) -> None:
        """Of the indices that have just been looked at, only one is looked at again, in turn."""
        self._turn = turn = (self._turn + even_if_recent) % len(self.indices)
        for at, index in enumerate(self.indices):
            index.watch.require_same_bytes(even_if_recent and at == turn)

    def solve(
        self, xy: ArrayLike, width: int, height: int, *, cancel: threading.Event | None = None, **options: Any
    ) -> Result:
        """Solve a list of source positions.

        - `xy`: an (n, 2) array of 0-based pixel positions, brightest first.
        - `width`, `height`: the size of the frame, in pixels.
        - `cancel`, `options`: as described for `Solver`, without the options for a file or its header.

        Returns a `Solution`, or a `Failure`, which is falsy. Raises `InputError` if a position is not a finite
        number, or if the size or an option is out of range.
        """
        chosen = SolveOptions(**options)
        refuse_keywords(options, ("header", "file"), "a list of positions has no file and no header")
        if chosen.distortion == "header":
            raise InputError("only solving a file can keep its header's distortion", "give auto, none or an order")
        return self.results(Exposure.of([SourceList(_checked_sources(xy), width, height)], chosen), chosen, cancel)[0]

    def solve_image(self, image: Image, *, cancel: threading.Event | None = None, **options: Any) -> Result:
        """Solve a picture or a source list.

        - `image`: the path of a file, an array of pixels, or what `read_input` returns.
        - `cancel`, `options`: as described for `Solver`.

        If the header describes the optics, the sources are corrected by it. If the picture does not solve, other images
        of its file are tried, and the solution's `other_image` names the one that did. The search ends early where the
        header or the picture plainly shows that it cannot succeed.

        Returns a `Solution`, or a `Failure`, which is falsy. Raises `InputError` if the image cannot be read, or if an
        option is out of range.
        """
        chosen = SolveOptions(**options)
        if chosen.hdu == EVERY_HDU:
            problem = Message("{} gives a result for each detector", Option("hdu", EVERY_HDU))
            raise InputError(problem, "call solve_exposure")
        return self._read_and_solved([image], options, chosen, cancel)[0]

    def solve_exposure(
        self, detectors: PathLike | Iterable[Image], *, cancel: threading.Event | None = None, **options: Any
    ) -> list[Result]:
        """Solve all the detectors of one exposure, and return a `Solution` or a `Failure` for each, in their order.

        - `detectors`: the path of a file; or a sequence of paths, and of what `read_exposure` or `read_input` give.
          A path stands for all the detectors of its file, unless `hdu` or `detector` chooses one.
        - `cancel`, `options`: as described for `Solver`.

        Detectors whose headers place them side by side are solved as one rigid focal plane, so one needs no stars of
        its own. The others are solved one by one, with the first solution as a hint. Raises `InputError` as
        `solve_image` does.
        """
        images = [detectors] if isinstance(detectors, str | os.PathLike) else list(detectors)
        return self._read_and_solved(images, options, SolveOptions(**options).for_every_detector(), cancel)

    def verify(self, image: PathLike | Picture | SourceList, **options: Any) -> Result:
        """Vet the WCS that a file already has. This is `solve_image` with `verify=True`.

        - `image`: the file's path, or what `read_input` returns.
        - `options`: as described for `Solver`. No search is made, so hints have no effect.

        If the index bears the WCS out, the result is a fresh fit, whose `header_offset_px` is the distance between the
        two. Otherwise it is a `Failure` with the status `wcs_rejected` or `uncertain_fit`. Raises `InputError` if the
        file cannot be read or has no celestial WCS.
        """
        return self.solve_image(image, verify=True, **options)

    def _read_and_solved(
        self, images: Sequence[Image], keywords: dict[str, Any], options: SolveOptions, cancel: threading.Event | None
    ) -> list[Result]:
        if not any(isinstance(image, str | os.PathLike) for image in images):
            refuse_keywords(keywords, ("file",), "the image has been read already")
        started = time.perf_counter()
        frames = [frame for image in images for frame in frames_of(image, options)]
        return self.results(Exposure.of(frames, options, time.perf_counter() - started), options, cancel)

    def matched_stars(self, solution: Solution) -> dict[str, list]:
        """The matches of a `solution` from this solver, as a dictionary of columns with one row per star.

        The columns are the catalog's `id`, the source's 0-based pixel `x` and `y`, the star's `ra_deg`, `dec_deg` and
        `mag`, and the `residual_arcsec` between the two. If an index combines several catalogs, `catalog` names each
        star's.
        """
        from solver.output.matches import match_table

        self.require_same_indices()
        return match_table(self._with_own_tier(solution), self.tiers)

    def source_catalog(
        self, solved: Result | Sequence[Result], image: Image | Sequence[Image], **options: Any
    ) -> "pd.DataFrame":
        """Every source of a solved image with its place on the sky, as a catalog that `indexer.build` takes.

        - `solved`: a `Solution` from this solver, or the results of `solve_exposure`.
        - `image`: what was solved. Its sources are found again, to the full depth of the picture.
        - `options`: any of the solve's keywords that say how to read a file, such as `hdu` or `columns`.

        The columns are those of the file of `indexer solve --sources`, but `x` and `y` are 0-based. The table's `attrs`
        hold its epoch, its position error and whether it is simulated, and `to_parquet` keeps them. They also hold any
        `notices`. Raises `InputError` if nothing was solved, if a fit was not refined, or for another image.
        """
        from solver.output.source_catalog import source_catalog

        self.require_same_indices()
        chosen = SolveOptions(**options)
        if isinstance(solved, Sequence):
            images: Sequence[Any] = image if isinstance(image, list | tuple) else [image]
            frames = [frame for each in images for frame in frames_of(each, chosen.for_every_detector())]
        else:
            solved, frames = [solved], list(frames_of(cast(Image, image), chosen))
        if len(frames) != len(solved):
            raise InputError(f"there are {len(solved)} results for {len(frames)} detectors", "give what was solved")
        solutions = [self._with_own_tier(result) if result else None for result in solved]
        others = (solution and solution.other_image for solution in solutions)
        frames = [read_other(other) if other else frame for frame, other in zip(frames, others, strict=True)]
        return source_catalog(solutions, frames, self.tiers).to_pandas()

    def _with_own_tier(self, solution: Solution) -> Solution:
        """A solution that has been pickled has only a copy of its tier."""
        tier = solution.matched_tier
        own = [tier for index in self.indices for tier in index.tiers]
        return solution if tier in own else replace(solution, matched_tier=same_tier(tier, own) or tier)
