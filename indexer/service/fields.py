"""The fields of `POST /solve`, which are made from `SolveOptions` and named like the flags of `indexer solve`."""

from collections import defaultdict
from typing import Annotated, Any, get_origin

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError, WithJsonSchema, create_model

from catalogs.base.errors import InputError
from indexer.service.forms import FormFields
from solver.options import DEFAULT_TIMEOUT_S, DEFAULTS, FORMS, OptionForm, SolveOptions, options_named

_NUMBERS = BeforeValidator(lambda text: text.strip("[]()").replace(",", " ").split())
_AS_TEXT = WithJsonSchema({"type": "string"})
_MAX_VALUE_CHARS = 200
_TIMEOUT = FORMS["timeout_s"].name


def _is_list(form: OptionForm) -> bool:
    return get_origin(form.typed_as) is tuple or "," in (form.metavar or "")


def _field(keyword: str) -> tuple[Any, Any]:
    form = FORMS[keyword]
    kind = Annotated[form.typed_as, _NUMBERS, _AS_TEXT] if get_origin(form.typed_as) is tuple else form.typed_as
    return kind, Field(DEFAULTS[keyword], description=f"{form.metavar or 'true or false'}: {form.help}")


_FIELDS: dict[str, Any] = {form.name: _field(keyword) for keyword, form in FORMS.items()}
_Form = create_model("SolveForm", __config__=ConfigDict(extra="forbid", allow_inf_nan=False), **_FIELDS)
_LISTS = {form.name for form in FORMS.values() if _is_list(form)}


def _parsed(fields: FormFields) -> dict[str, Any]:
    """Empty fields count as absent, and several numbers may come as one field or as a repeated one."""
    values = defaultdict(list)
    for name, text in fields:
        if text.strip():
            values[name.replace("-", "_")].append(text.strip())
    given = {name: ",".join(texts) if name in _LISTS else texts[-1] for name, texts in values.items()}
    if any(len(text) > _MAX_VALUE_CHARS for text in given.values()):
        raise InputError(f"a hint has over {_MAX_VALUE_CHARS} characters", "send data only in the field 'file'")
    try:
        form = _Form.model_validate(given)
    except ValidationError as error:
        name = str(next(iter(error.errors()[0]["loc"]), ""))
    else:
        return {name: getattr(form, name) for name in given}
    if name not in _FIELDS:
        raise InputError(f"there is no field {name[:40]!r}", f"give file, and any of {', '.join(_FIELDS)}")
    raise InputError(f"{name} is {given[name]!r}, which is not valid", f"give {_Form.model_fields[name].description}")


def options_from_fields(fields: FormFields, most_timeout_s: float) -> SolveOptions:
    """Raises `InputError` for a field that is unknown or out of range."""
    values = {_TIMEOUT: min(DEFAULT_TIMEOUT_S, most_timeout_s)} | _parsed(fields)
    if values[_TIMEOUT] > most_timeout_s:
        raise InputError(
            f"the timeout is {values[_TIMEOUT]:g}", f"this service allows at most {most_timeout_s:g} seconds"
        )
    return options_named(values)


def form_schema() -> dict[str, Any]:
    """The JSON Schema of the whole form."""
    file = {"type": "string", "format": "binary", "description": "A picture or a source list."}
    properties = {"file": file, **_Form.model_json_schema()["properties"]}
    return {"type": "object", "required": ["file"], "properties": properties}
