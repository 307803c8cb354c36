"""Correct the gwcs of a Webb picture, which is the WCS that the pipeline uses. This needs the extra `jwst`.

An exposure's gwcs leads from pixels through the calibrated distortion to the telescope's angles V2 and V3, in
arcseconds, and from those to the sky by a rotation. The calibration stays and the rotation is replaced. Whatever the
solution has beyond a rotation becomes a step between them, so that the pipeline's tweakreg can still add its own.
The gwcs of a resampled picture is a plain projection, and is replaced whole.
"""

from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.coordinates import ICRS
from astropy.modeling import Model, models
from gwcs import WCS, Frame2D
from gwcs.fitswcs import FITSImagingWCSTransform
from gwcs.geometry import CartesianToSpherical, SphericalToCartesian
from scipy.spatial.transform import Rotation

from catalogs.base.errors import InputError
from catalogs.sky.sphere import ra_dec_deg, unit_vectors
from solver.camera.mapping import EXACT_PX, Astrometry, CameraModel
from solver.camera.polynomial import Polynomial, powers
from solver.output.jwst_header import Attitude, attitude_axes, attitude_of
from solver.output.solved_header import WCS_NAME
from solver.results import Solution

_CALIBRATED_FRAMES = ("v2v3vacorr", "v2v3")  # with and without the correction for the telescope's velocity
_FITTED_FRAME = "v2v3fit"
_GRID_STEPS = 25
_MOST_ORDER = 9  # two more than a solution's, since an inverse needs more terms
_FITTED_PX = EXACT_PX / 4
# The pipeline's SIP cards approximate its calibration to this at worst. Any more is a true difference.
_SIP_ERROR_PX = 0.25


class GwcsCamera(CameraModel):
    """A gwcs over the whole of a frame, whatever its bounding box."""

    def __init__(self, wcs: WCS, width: int, height: int) -> None:
        self.width = width
        self.height = height
        self._transform = wcs.forward_transform

    def to_sky(self, xy: np.ndarray) -> np.ndarray:
        return unit_vectors(*self._transform(*xy.T))


class CorrectedGwcs(NamedTuple):
    wcs: WCS
    attitude: Attitude | None  # at the reference point, if the gwcs has the telescope's angles
    camera: CameraModel  # for the FITS cards


def corrected_gwcs(old: Any, solution: Solution, reference_arcsec: np.ndarray, origin_px: np.ndarray) -> CorrectedGwcs:
    """The gwcs of a solution.

    - `reference_arcsec`: V2 and V3 of the aperture's reference point, or NaN.
    - `origin_px`: the pixel of the old gwcs that is the picture's first, if the picture was cut out of its frame.
    """
    frames = list(old.available_frames)
    is_sky = isinstance(getattr(old.output_frame, "reference_frame", None), ICRS)
    if not is_sky or old.input_frame.naxes != 2 or "moving_target" in frames:
        raise InputError("its gwcs does not lead from a picture to the fixed sky", "use the .wcs file")
    camera = solution.camera
    attitude = None
    edges = np.array([[0, camera.width], [0, camera.height]]) - 0.5
    box = edges if old.bounding_box is None else np.array(old.bounding_box.bounding_box(order="F"))
    if (box[:, 1] <= edges[:, 1] + 1).all():
        origin_px = np.zeros(2)
    if calibrated := next((name for name in _CALIBRATED_FRAMES if name in frames), None):
        steps = [(step.frame, step.transform) for step in old.pipeline[: frames.index(calibrated) + 1]]
        if origin_px.any():
            steps[0] = (steps[0][0], _shift(origin_px) | steps[0][1])
        angles = _apply(old.get_transform(frames[0], calibrated), camera.points(_GRID_STEPS) + origin_px)
        reference = reference_arcsec if np.isfinite(reference_arcsec).all() else angles.mean(axis=0)
        attitude, remainder = _attitude_and_remainder(angles, reference, solution)
        frame, _ = steps.pop()
        if remainder is not None:
            steps.append((frame, remainder))
            frame = Frame2D(name=_FITTED_FRAME, axes_names=("v2", "v3"), unit=(units.arcsec, units.arcsec))
        steps.append((frame, _angles_to_sky(reference, attitude)))
        edges = (box - origin_px[:, np.newaxis]).clip(edges[:, :1], edges[:, 1:])
    else:
        steps = [(old.input_frame, _projection(solution.astrometry, old.forward_transform))]
    wcs = WCS([*steps, (old.output_frame, None)], name=WCS_NAME)
    wcs.bounding_box = tuple(map(tuple, edges.tolist()))
    wcs.pixel_shape = (camera.width, camera.height)
    exact = GwcsCamera(wcs, camera.width, camera.height)
    if calibrated and solution.keeps_header_distortion and EXACT_PX / 2 < exact.miss_px(camera) < 2 * _SIP_ERROR_PX:
        camera = exact.astrometry  # As tweakreg does, fit the cards to the calibration again.
    return CorrectedGwcs(wcs, attitude, camera)


def _attitude_and_remainder(
    angles: np.ndarray, reference: np.ndarray, solution: Solution
) -> "tuple[Attitude, Model | None]":
    """Split a solution into a rotation, and a change of the grid's `angles` that leaves the `reference` in place."""
    sky = solution.to_sky(solution.camera.points(_GRID_STEPS))
    pixel = solution.scale_arcsec_px
    turn = Rotation.align_vectors(sky, unit_vectors(*angles.T / 3600))[0].as_matrix()

    def wanted() -> np.ndarray:
        v2, v3 = ra_dec_deg(sky @ turn)
        return 3600 * np.column_stack([(v2 + 180) % 360 - 180, v3])

    # The solution kept the cards' approximation of the calibration. The gwcs keeps the calibration itself.
    linear = _polynomial(angles, wanted(), _FITTED_PX * pixel, most_order=1)
    is_linear = solution.keeps_header_distortion and _miss(_apply(linear, angles), wanted()) < _SIP_ERROR_PX * pixel
    most_order = 1 if is_linear else _MOST_ORDER
    moved = np.array(_polynomial(angles, wanted(), _FITTED_PX * pixel, most_order)(*reference))
    attitude = attitude_of(attitude_axes(moved[0] / 3600, moved[1] / 3600, 0) @ turn.T)
    turn = attitude_axes(*attitude).T @ attitude_axes(reference[0] / 3600, reference[1] / 3600, 0)
    remainder = _invertible(angles, wanted(), pixel, most_order)
    return attitude, remainder if _miss(_apply(remainder, angles), angles) > _FITTED_PX * pixel else None


def _angles_to_sky(reference_arcsec: np.ndarray, attitude: Attitude) -> Model:
    """The last step of an exposure's gwcs, in the form and under the name that the pipeline gives it."""
    v2, v3 = reference_arcsec / 3600
    ra, dec, roll = attitude
    to_vectors = (models.Scale(1 / 3600) & models.Scale(1 / 3600)) | SphericalToCartesian(wrap_lon_at=180)
    rotation = models.RotationSequence3D([v2, -v3, roll, dec, -ra], axes_order="zyxyz")
    return (to_vectors | rotation | CartesianToSpherical(wrap_lon_at=360)).rename("v23tosky")


def _projection(fit: Astrometry, old: Model) -> Model:
    """The transform of a resampled picture, in the form of the `old` one."""
    scale = fit.scale_arcsec_px / 3600
    projection = FITSImagingWCSTransform(
        models.Pix2Sky_TAN(),
        crpix=fit.centre_px,
        crval=[fit.ra_deg, fit.dec_deg],
        cdelt=[scale, scale],
        pc=np.reshape(fit.cd_deg_px, (2, 2)) / scale,
    )
    if not isinstance(old, FITSImagingWCSTransform):  # Older versions of ASDF cannot hold that model.
        projection = projection.forward
    if not fit.distortion:
        return projection
    xy = fit.points(_GRID_STEPS)
    return _invertible(xy, xy + fit.distortion(xy - fit.centre_px), 1.0, _MOST_ORDER) | projection


def _invertible(points: np.ndarray, targets: np.ndarray, pixel: float, most_order: int) -> Model:
    """A polynomial with its inverse. `pixel` is the size of one in the unit of the points."""
    forward = _polynomial(points, targets, _FITTED_PX * pixel, most_order)
    reached = _apply(forward, points)
    inverse = _polynomial(reached, points, _FITTED_PX * pixel, _MOST_ORDER)
    if not _miss(_apply(inverse, reached), points) < EXACT_PX * pixel:
        raise InputError("the fitted distortion has no inverse that a gwcs can hold", "use the .wcs file")
    forward.inverse = inverse
    return forward


def _polynomial(points: np.ndarray, targets: np.ndarray, tolerance: float, most_order: int) -> Model:
    """The polynomial of the lowest order that takes some points to their targets, or else that of the highest."""
    centre = points.mean(axis=0)
    for order in range(1, most_order + 1):
        fit = Polynomial.fitted(points - centre, targets, powers(order))
        if _miss(fit(points - centre), targets) < tolerance:
            break
    names = [f"c{p}_{q}" for p, q in fit.exponents]
    x, y = (models.Polynomial2D(fit.order, **dict(zip(names, column, strict=True))) for column in fit.coefficients.T)
    return _shift(-centre) | models.Mapping((0, 1, 0, 1)) | (x & y)


def _shift(offset: np.ndarray) -> Model:
    return models.Shift(offset[0]) & models.Shift(offset[1])


def _apply(model: Model, points: np.ndarray) -> np.ndarray:
    return np.column_stack(model(*points.T))


def _miss(points: np.ndarray, targets: np.ndarray) -> float:
    return float(np.hypot(*(points - targets).T).max())
