"""The fields of `POST /solve`, which are named like the options of `indexer solve`."""

from collections import defaultdict
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, WithJsonSchema

from catalogs.base.errors import InputError
from indexer.service.forms import FormFields
from solver.batch import FileTask, SolveOptions, read_options
from solver.settings import DEFAULT_TIMEOUT_S, checked_distortion

_SEVERAL = BeforeValidator(lambda text: text.strip("[]()").replace(",", " ").split())
_AS_TEXT = WithJsonSchema({"type": "string"})
_Range = Annotated[tuple[float, float] | None, _SEVERAL, _AS_TEXT]
_Cone = Annotated[tuple[float, float, float] | None, _SEVERAL, _AS_TEXT]
_Size = Annotated[tuple[int, int] | None, _SEVERAL, _AS_TEXT]
_LISTS = ("scale", "fov", "near", "size", "columns")
_MAX_VALUE_CHARS = 200


class SolveFields(BaseModel):
    """The hints of one upload."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    scale: _Range = Field(None, description="LOW HIGH: the scale, in arcseconds per pixel.")
    fov: _Range = Field(None, description="LOW HIGH: the frame's width, in degrees.")
    near: _Cone = Field(None, description="RA DEC RADIUS: a circle that holds the centre, in degrees.")
    size: _Size = Field(None, description="WIDTH HEIGHT: a source list's frame, in whole pixels.")
    origin: int | None = Field(None, ge=0, le=1, description="0 or 1: the first pixel's centre in a source list.")
    columns: str | None = Field(None, description="X,Y or X,Y,RANK: a source list's columns.")
    hdu: str | None = Field(None, description="One FITS extension, by number or name.")
    plane: int | None = Field(None, ge=0, description="The plane, page or frame of a picture, from 0.")
    detector: str | None = Field(None, description="The detector or exposure of a source list.")
    pointing_error: float | None = Field(None, description="How far off the header's WCS may be, in arcseconds.")
    distortion: str = Field("auto", description="One of auto, none and header, or an order.")
    epoch: float | None = Field(None, description="The year to move stars to.")
    pixel_aspect: float | None = Field(None, description="A pixel's width over its height.")
    timeout: float | None = Field(None, description="The seconds of search, up to the service's limit.")
    ignore_header: bool = Field(False, description="True or false: whether to take no hints from the file.")
    refine: bool = Field(True, description="True or false: whether to re-match the whole frame and fit distortion.")
    verify: bool = Field(False, description="True or false: whether to vet the file's own WCS instead of searching.")


def _parsed(fields: FormFields) -> SolveFields:
    """Empty fields count as absent, and several numbers may come as one field or as a repeated one."""
    values = defaultdict(list)
    for name, text in fields:
        if text.strip():
            values[name.replace("-", "_")].append(text.strip())
    given = {name: ",".join(texts) if name in _LISTS else texts[-1] for name, texts in values.items()}
    if any(len(text) > _MAX_VALUE_CHARS for text in given.values()):
        raise InputError(f"a hint has over {_MAX_VALUE_CHARS} characters", "send data only in the field 'file'")
    try:
        return SolveFields.model_validate(given)
    except ValidationError as error:
        name = str(next(iter(error.errors()[0]["loc"]), ""))
    if name not in SolveFields.model_fields:
        raise InputError(
            f"there is no field {name[:40]!r}", f"give file, and any of {', '.join(SolveFields.model_fields)}"
        )
    raise InputError(f"{name} is {given[name]!r}, which is not valid. {SolveFields.model_fields[name].description}")


def task_from_fields(fields: FormFields, most_timeout_s: float) -> FileTask:
    """Raises `InputError` for a field that is unknown or out of range."""
    hints = _parsed(fields)
    if (hints.timeout or 0) > most_timeout_s:
        raise InputError(f"the timeout is {hints.timeout:g}", f"this service allows at most {most_timeout_s:g} seconds")
    solving = SolveOptions(
        scale_arcsec_px=hints.scale,
        fov_deg=hints.fov,
        near_deg=hints.near,
        timeout_s=min(DEFAULT_TIMEOUT_S, most_timeout_s) if hints.timeout is None else hints.timeout,
        refine=hints.refine,
        ignore_header=hints.ignore_header,
        pointing_error_arcsec=hints.pointing_error,
        distortion=checked_distortion(hints.distortion),
        epoch=hints.epoch,
        pixel_aspect=hints.pixel_aspect,
    )
    if (hints.hdu or "").lower() == "all":
        raise InputError("the service solves one detector for each request", "name one HDU, or use `indexer solve`")
    reading = read_options(
        hints.columns, hints.origin, hdu=hints.hdu, size=hints.size, plane=hints.plane, detector=hints.detector
    )
    return FileTask(reading=reading, solving=solving, verify=hints.verify, outputs=())


def form_schema() -> dict[str, Any]:
    """The JSON Schema of the whole form."""
    file = {"type": "string", "format": "binary", "description": "A picture or a source list."}
    properties = {"file": file, **SolveFields.model_json_schema()["properties"]}
    return {"type": "object", "required": ["file"], "properties": properties}
