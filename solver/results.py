"""What a solve returns: a Solution, or a Failure that says why."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, cast

import numpy as np

from catalogs.base.messages import Message
from catalogs.base.properties import unlocked_property
from catalogs.base.version import __version__
from catalogs.fits.writing import Card
from catalogs.sky.sphere import ARCSEC, ra_dec_deg, separation_rad
from solver.camera.header import HeaderCamera
from solver.camera.mapping import Astrometry, CameraModel
from solver.index.reader import Tier
from solver.notices import Notice, notice_fields
from solver.used_hints import UsedHint, hints_in_words

if TYPE_CHECKING:
    from solver.inputs.other_images import OtherImage

Status = Literal[
    "too_few_sources",
    "no_tier_for_scale",
    "outside_footprint",
    "exhausted",
    "timed_out",
    "uncertain_fit",
    "wcs_rejected",
]
Cause = Literal[
    "wrong_hint",
    "field_size",
    "not_stars",
    "header_scale",
    "header_position",
    "few_index_stars",
    "fisheye",
    "contradicted",
    "double_exposure",
]


class Effort(NamedTuple):
    """How far a search got.

    - `sources`: the number of distinct sources that it could use: at most 1,000, or 20,000 near a header's pointing.
    - `depth`: the number of the brightest sources from which it made patterns.
    - `patterns`: the number of lookups of an image pattern in a tier.
    - `hypotheses`: the number of alignments that it verified.
    - `best_rejected_log_odds`: the highest natural log of the Bayes factor among those that it rejected, or 0.
    """

    sources: int = 0
    depth: int = 0
    patterns: int = 0
    hypotheses: int = 0
    best_rejected_log_odds: float = 0.0


class Matches(NamedTuple):
    """Sources and the stars that they are."""

    xy: np.ndarray  # (n, 2), 0-based
    vectors: np.ndarray  # (n, 3)

    def rms_arcsec(self, camera: CameraModel) -> float:
        """The RMS distance between the stars and the places that a camera gives to their sources."""
        return math.sqrt(np.mean(separation_rad(camera.to_sky(self.xy), self.vectors) ** 2)) / ARCSEC


class Uncertainty(NamedTuple):
    """One standard deviation of a fit: from the scatter of its matches, and from the distortion that they still allow.

    It also holds any miss that a part of the frame shows, and what an unknown date or an untested header may add. The
    catalog's systematic errors are left out.

    - `centre_arcsec`: of the position of the frame's centre, in arcseconds.
    - `corner_arcsec`: of the greatest error anywhere in the frame, in arcseconds. That error is smaller in about two
      solves of three. With a fisheye, the frame ends 90° from the lens's axis.
    - `scale_percent`: of the scale, in percent.
    - `rotation_deg`: of the rotation, in degrees.
    """

    centre_arcsec: float
    corner_arcsec: float
    scale_percent: float
    rotation_deg: float

    def widened(self, centre_arcsec: float, corner_arcsec: float) -> "Uncertainty":
        """With independent errors of another origin added."""
        centre = math.hypot(self.centre_arcsec, centre_arcsec)
        return self._replace(centre_arcsec=centre, corner_arcsec=math.hypot(self.corner_arcsec, corner_arcsec))


class _WhenRead:
    """The field `uncertainty` of a solution that has so far only the function to compute it. The default is None."""

    def __get__(self, solution: "Solution | None", _: type) -> Uncertainty | None:
        if solution is None:
            return None
        return vars(solution).setdefault("uncertainty", vars(solution)["_compute_uncertainty"]())


@dataclass(frozen=True, eq=False)
class Solution:
    """Where an image lies on the sky. It is truthy, and its `status` is `"solved"`. Pixels are 0-based.

    Like a `Failure`, it is frozen.

    - `log_odds`: the natural log of the Bayes factor with which the match was accepted.
    - `rms_arcsec`: the RMS distance between the matched sources and their stars, in arcseconds.
    - `matched`: those sources as (n, 2) pixels `xy`, and those stars as (n, 3) unit `vectors`.
    - `pattern_xy`: the pixels of the pattern that matched: A, B, then the others. It is empty if the match needed no
      pattern, or if the pattern spans several detectors.
    - `matched_tier`: the tier that holds that pattern.
    - `effort`: how far the search got, as an `Effort`.
    - `seconds`: the wall time of each step that ran, among `read`, `detect`, `search` and `refine`.
    - `sources_xy`: the (n, 2) pixels of all the sources, in the order that solved.
    - `uncertainty`: the `Uncertainty` of the fit, or None without refinement.
    - `ranking`: the name of the detector's ranking that solved, or None for a list of sources.
    - `header_offset_px`: from `Solver.verify`, the greatest distance from the file's own WCS, in pixels; or else None.
    - `notices`: warnings about the input, each a `Notice`.
    - `pointing_offset_arcsec`: how far the header's WCS was off at the centre, if its calibration was read; or None.
    - `moved_to`: the Julian year to which stars with stored motions were moved, or None.
    - `keeps_header_distortion`: whether the distortion is the header's own.
    - `other_image`: if the picture did not solve and another image of its file did, that one's `path`, `hdu` and
      `plane`, as `read_input` takes them; or else None.
    """

    camera: CameraModel  # the exact mapping, which `wcs`, `to_sky` and `pixel_to_sky` give
    log_odds: float
    rms_arcsec: float
    matched: Matches
    pattern_xy: np.ndarray
    matched_tier: Tier
    effort: Effort
    sources_xy: np.ndarray
    ranking: str | None = None
    uncertainty: Uncertainty | None = _WhenRead()  # type: ignore[assignment]
    seconds: dict[str, float] = field(default_factory=dict)
    header_offset_px: float | None = None
    notices: list[Notice] = field(default_factory=list)
    pointing_offset_arcsec: float | None = None
    moved_to: float | None = None
    date_error_arcsec: float = 0.0  # what a date that is in doubt adds to the uncertainty
    claimed_date: float | None = None  # the likeliest Julian year that the user or the header gives
    keeps_header_distortion: bool = False
    other_image: "OtherImage | None" = None
    status = "solved"

    def __getstate__(self) -> dict[str, Any]:
        """The cached `wcs` is left out: it is large, and loading it would need astropy."""
        state = {name: value for name, value in vars(self).items() if name not in ("wcs", "_compute_uncertainty")}
        return state | {"uncertainty": self.uncertainty}

    def refitted(
        self, camera: CameraModel, matched: Matches, rms_arcsec: float, uncertainty: Callable[[], Uncertainty]
    ) -> "Solution":
        """A copy with another fit. The `uncertainty` is costly, so it is computed when it is first read."""
        copy = with_remarks(
            self, camera=camera, matched=matched, rms_arcsec=rms_arcsec, _compute_uncertainty=uncertainty
        )
        for outdated in ("uncertainty", "coverage", "wcs"):
            vars(copy).pop(outdated, None)
        return cast(Solution, copy)

    @property
    def is_refined(self) -> bool:
        """Whether it has an `uncertainty`. Asking this does not compute that."""
        return "uncertainty" not in vars(self) or self.uncertainty is not None

    @property
    def astrometry(self) -> Astrometry:
        """The mapping between pixels and unit vectors as TAN or ZPN with any SIP, which needs no astropy.

        It only approximates a header's lookup tables.
        """
        return self.camera.astrometry

    @property
    def calibration(self) -> HeaderCamera | None:
        """The header's WCS with the new pointing, if its distortion was kept and can be written in the header's way."""
        return self.camera if isinstance(self.camera, HeaderCamera) else None

    def __bool__(self) -> Literal[True]:
        return True

    @property
    def ra_deg(self) -> float:
        """The ICRS right ascension of the frame's centre, in degrees."""
        return self.astrometry.ra_deg

    @property
    def dec_deg(self) -> float:
        """The ICRS declination of the frame's centre, in degrees."""
        return self.astrometry.dec_deg

    @property
    def scale_arcsec_px(self) -> float:
        """The scale at the centre, in arcseconds per pixel: the geometric mean of the two axes."""
        return self.astrometry.scale_arcsec_px

    @property
    def width_deg(self) -> float:
        """The angle on the sky along the frame's middle row, through the WCS, in degrees. `fov_deg` bounds this."""
        return self.camera.size_deg[0]

    @property
    def height_deg(self) -> float:
        """The same along its middle column."""
        return self.camera.size_deg[1]

    @property
    def rotation_deg(self) -> float:
        """The position angle of the +y axis, in degrees east of north."""
        _, east, _, north = self.astrometry.cd_deg_px
        return (math.degrees(math.atan2(east, north)) + 360) % 360

    @property
    def parity(self) -> int:
        """The sign of det(CD), 1 or -1."""
        return 1 if self.astrometry.determinant > 0 else -1

    @property
    def pixel_aspect(self) -> float:
        """The width of a pixel on the sky over its height, at the centre."""
        return self.astrometry.pixel_aspect

    @property
    def projection(self) -> str:
        """The FITS code of the projection: `TAN`, `ZPN` for a strongly curved lens, or that of a `calibration`."""
        return self.camera.projection

    @property
    def matches(self) -> int:
        """The number of matched stars."""
        return len(self.matched.xy)

    @property
    def tier(self) -> str:
        """The label of the tier whose pattern matched, such as `22-30 arcmin`."""
        return self.matched_tier.label

    @property
    def simulated(self) -> bool:
        """Whether the index's stars are simulated, so that this is no position on the real sky."""
        return self.matched_tier.simulated

    @property
    def sip_order(self) -> int:
        """The order of the distortion polynomial, or 0 if there is none."""
        return self.astrometry.distortion.order if self.astrometry.distortion else 0

    @property
    def distortion(self) -> str:
        """Where the distortion comes from: `header`, `fitted` or `none`."""
        if self.keeps_header_distortion:
            return "header"
        return "fitted" if self.sip_order or self.astrometry.projection != "TAN" else "none"

    @property
    def epoch(self) -> float | None:
        """The Julian year of the stars' positions: the picture's if they were moved, or else the index's, if known."""
        return self.moved_to if self.moved_to and self.matched_tier.has_motions else self.matched_tier.epoch

    @property
    def sip_miss_px(self) -> float:
        """How far `astrometry` lies from the exact mapping at most, in pixels."""
        return self.camera.approximation_px

    @unlocked_property
    def coverage(self) -> float:
        """The share of the frame inside the convex hull of the matches."""
        return min(_hull_area(self.matched.xy) / (self.astrometry.width * self.astrometry.height), 1.0)

    @unlocked_property
    def wcs(self) -> Any:
        """The mapping as an `astropy.wcs.WCS`."""
        return self.camera.to_astropy()

    def to_sky(self, xy: np.ndarray) -> np.ndarray:
        """ICRS unit vectors of the (n, 2) 0-based pixels `xy`."""
        return self.camera.to_sky(xy)

    def pixel_to_sky(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """RA and Dec in degrees of the (n, 2) 0-based pixels `xy`. Only a `calibration` needs astropy."""
        return ra_dec_deg(self.to_sky(np.atleast_2d(xy)))

    def cards(self) -> list[Card]:
        """The WCS and its provenance, as FITS keywords that need no other extension.

        The WCS is that of `astrometry`, except for a header's projection that TAN-SIP cannot follow.
        """
        return [*self.camera.cards(), *self.provenance_cards()]

    def provenance_cards(self) -> list[Card]:
        """The FITS keywords that say what made the WCS, and how good it is."""
        tier = self.matched_tier
        return [
            ("SOLVER", "sky-indexer", ""),
            ("SOLVERS", __version__, "its version"),
            ("SOLINDEX", tier.index_name, "index"),
            ("SOLSHA", tier.index_sha256, ""),  # it fills the card
            ("SOLTIER", tier.label, "tier of the pattern that matched"),
            ("SOLSTARS", "simulated" if self.simulated else "real", "the index's stars"),
            ("SOLODDS", round(self.log_odds, 1), "natural log of the Bayes factor"),
            ("SOLMATCH", self.matches, "matched stars"),
            ("SOLRMS", round(self.rms_arcsec, 5), "[arcsec] their RMS residual"),
            *([("SOLEPOCH", self.epoch, "epoch of the stars' positions")] if self.epoch else []),
        ]

    def as_json(self) -> dict[str, Any]:
        """The fields that `indexer solve --json` prints."""
        names = ["status", "ra_deg", "dec_deg", "scale_arcsec_px", "rotation_deg", "parity", "log_odds", "matches"]
        names += ["rms_arcsec", "tier", "simulated", "coverage", "sip_order", "ranking", "header_offset_px"]
        names += ["distortion", "epoch", "pointing_offset_arcsec", "projection", "pixel_aspect"]
        names += ["width_deg", "height_deg"]
        return {name: getattr(self, name) for name in names} | {
            "index": self.matched_tier.index_name,
            "index_sha256": self.matched_tier.index_sha256,
            "version": __version__,
            "stars": "simulated" if self.simulated else "real",
            "width": self.astrometry.width,
            "height": self.astrometry.height,
            "first_pixel": [coordinate + 1 for coordinate in self.camera.first_pixel],
            "uncertainty": self.uncertainty._asdict() if self.uncertainty else None,
            "search": self.effort._asdict(),
            **notice_fields(self.notices),
            "seconds": self.seconds,
        }


@dataclass(frozen=True, eq=False)
class Failure:
    """Why an image was not solved. It is frozen and falsy, and as a string it gives the reason, advice and hints.

    - `status`: `too_few_sources`, `no_tier_for_scale`, `outside_footprint`, `exhausted`, `timed_out`, `uncertain_fit`
      or `wcs_rejected`.
    - `reason`: the likely cause, in plain words.
    - `advice`: what to try.
    - `hints`: the hints that the search used, the user's and the header's, each a `UsedHint`.
    - `detail`: the statistics of the search in words, or an empty string.
    - `effort`: how far the search got, as an `Effort`.
    - `seconds`: the wall time of each step that ran, among `read`, `detect`, `search` and `refine`.
    - `sources_xy`: the (n, 2) 0-based pixels of the sources.
    - `notices`: warnings about the input, each a `Notice`.
    - `cause`: what the evidence points to: `wrong_hint`, `field_size`, `not_stars`, `header_scale`,
      `header_position`, `few_index_stars`, `fisheye`, `contradicted` or `double_exposure`; or None.
    """

    status: Status
    reason: str
    advice: str
    effort: Effort
    sources_xy: np.ndarray
    cause: Cause | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
    hints: list[UsedHint] = field(default_factory=list)
    detail: str = ""

    def __bool__(self) -> Literal[False]:
        return False

    @property
    def hints_used(self) -> str:
        """The `hints` in words, or an empty string."""
        return hints_in_words(self.hints)

    @property
    def message(self) -> Message:
        is_told = all(hint.found for hint in self.hints)  # the reason names those that are wrong
        hints = "" if is_told else Message("; the hints were {}", self.hints_used)
        return Message("{}; {}{}", self.reason, self.advice, hints)

    def __str__(self) -> str:
        return str(self.message)

    def as_json(self) -> dict[str, Any]:
        """The fields that `indexer solve --json` prints."""
        return {
            "status": self.status,
            "cause": self.cause,
            "reason": self.reason,
            "advice": self.advice,
            "hints": [hint.as_json() for hint in self.hints],
            "hints_used": self.hints_used,
            "detail": self.detail,
            "search": self.effort._asdict(),
            **notice_fields(self.notices),
            "seconds": self.seconds,
        }


Result = Solution | Failure


def with_remarks(result: Result, **remarks: Any) -> Result:
    """A copy with other `seconds`, `notices` or the like, made far faster than by `dataclasses.replace`."""
    copy = object.__new__(type(result))
    vars(copy).update(vars(result), **remarks)
    return copy


def _hull_area(xy: np.ndarray) -> float:
    """Andrew's monotone chain, and the shoelace formula. Importing SciPy's hull would take longer than a solve."""
    points = [complex(x, y) for x, y in sorted(xy.tolist())]
    area = 0.0
    for half in (points, points[::-1]):
        chain: list[complex] = []
        for point in half:
            while len(chain) > 1 and ((chain[-1] - chain[-2]).conjugate() * (point - chain[-2])).imag <= 0:
                chain.pop()
            chain.append(point)
        area += sum((a.conjugate() * b).imag for a, b in pairwise(chain)) / 2
    return area
