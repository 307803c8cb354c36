"""The arguments of the Astrometry.net API, as a task for the solver."""

import json
import math
from typing import Any

import numpy as np

from catalogs.base.errors import InputError
from indexer.service.forms import FormFields
from solver.batch import FileTask, ReadOptions, SolveOptions
from solver.inputs.hints import FILM_WIDTH_MM
from solver.settings import DEFAULT_TIMEOUT_S, checked_distortion
from solver.wcs import MAX_ORDER

Arguments = dict[str, Any]

_UNITS = ("degwidth", "arcminwidth", "arcsecperpix", "focalmm")
_DEFAULT_ERROR_PERCENT = 10.0
_WHOLE_SKY_DEG = 360.0


def arguments_of(fields: FormFields) -> Arguments:
    """The content of the field `request-json`. An argument that is null or empty is left out."""
    if (text := dict(fields).get("request-json")) is None:
        raise InputError("the form has no field 'request-json'", "send the arguments there as JSON, before any file")
    try:
        arguments = json.loads(text)
    except (ValueError, RecursionError):
        arguments = None
    if not isinstance(arguments, dict):
        raise InputError("the field 'request-json' is not a JSON object", "send the arguments as one")
    return {name: value for name, value in arguments.items() if value not in (None, "")}


def _wrong(arguments: Arguments, name: str, remedy: str) -> InputError:
    value = arguments[name]
    shown = "a list or an object" if isinstance(value, list | dict) else repr(value)[:40]
    return InputError(f"{name} is {shown}", f"give {remedy}")


def _number(arguments: Arguments, name: str) -> float | None:
    """A number, which may have come as text."""
    if name not in arguments:
        return None
    try:
        if math.isfinite(number := float(arguments[name])):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise _wrong(arguments, name, "a number")


def _scale_bounds(arguments: Arguments) -> tuple[float, float] | None:
    """The range in the client's units. It may be open at one end."""
    low, high, estimate, percent = (_number(arguments, f"scale_{it}") for it in ("lower", "upper", "est", "err"))
    has_bounds = low is not None or high is not None
    kind = arguments.get("scale_type", "ul" if has_bounds else "ev")
    if kind not in ("ul", "ev"):
        raise _wrong(arguments, "scale_type", "ul or ev")
    if kind == "ev" and estimate is not None:
        share = (_DEFAULT_ERROR_PERCENT if percent is None else percent) / 100
        low, high = max(estimate * (1 - share), 0), estimate * (1 + share)
    elif kind == "ul" and has_bounds:
        low, high = low or 0.0, math.inf if high is None else high
    else:
        return None
    if not (0 <= low <= high and high > 0):
        raise InputError(f"the scale is from {low:g} to {high:g}", "give positive numbers, the smaller first")
    return low, high


def _scale_hint(arguments: Arguments) -> SolveOptions:
    if (units := arguments.get("scale_units", "degwidth")) not in _UNITS:
        raise _wrong(arguments, "scale_units", f"one of {', '.join(_UNITS)}")
    if (bounds := _scale_bounds(arguments)) is None:
        return {}
    if units == "arcsecperpix":
        return {"scale_arcsec_px": bounds}
    if units == "focalmm":
        wide, narrow = (2 * math.degrees(math.atan2(FILM_WIDTH_MM / 2, focal_mm)) for focal_mm in bounds)
    else:
        narrow, wide = (bound / (60 if units == "arcminwidth" else 1) for bound in bounds)
    return {"fov_deg": (narrow, min(wide, _WHOLE_SKY_DEG))}


def task_from_arguments(arguments: Arguments, most_timeout_s: float) -> FileTask:
    """Raises `InputError` for a setting that is out of range. Those that the solver has no use for are ignored."""
    solving = _scale_hint(arguments)
    solving["timeout_s"] = min(DEFAULT_TIMEOUT_S, most_timeout_s)
    ra, dec, radius = (_number(arguments, name) for name in ("center_ra", "center_dec", "radius"))
    if ra is not None and dec is not None and radius:
        solving["near_deg"] = (ra, dec, radius)
    if (order := _number(arguments, "tweak_order")) is not None:
        if order < 0 or not order.is_integer():
            raise _wrong(arguments, "tweak_order", "a whole number, or 0 for no distortion")
        solving["distortion"] = checked_distortion(min(int(order), MAX_ORDER))
    width, height = (_number(arguments, name) for name in ("image_width", "image_height"))
    reading = ReadOptions(size=(round(width), round(height)) if width and height else None)
    return FileTask(reading=reading, solving=solving, outputs=())


def listed_sources(arguments: Arguments) -> dict[str, np.ndarray]:
    """The lists `x` and `y`, as the columns of a table."""
    remedy = "give two lists of numbers of the same length, with the brightest source first"
    try:
        x, y = (np.array(arguments.get(name), float) for name in "xy")
    except (TypeError, ValueError, OverflowError):
        raise InputError("x and y hold something other than numbers", f"{remedy}") from None
    if x.ndim != 1 or x.shape != y.shape or not len(x):
        raise InputError("x and y are not a list of positions", f"{remedy}")
    return {"X": x, "Y": y}
