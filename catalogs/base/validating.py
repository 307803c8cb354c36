"""Turn options and arguments into settings."""

from typing import TypeVar

from pydantic import BaseModel, ValidationError

from catalogs.base.errors import InputError

Model = TypeVar("Model", bound=BaseModel)


def validated(model: type[Model], /, **values: object) -> Model:
    """Settings from the values that are not None, or an `InputError` with the first thing wrong with them."""
    try:
        return model.model_validate({key: value for key, value in values.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        where = f"{' '.join(map(str, first['loc']))} is {first['input']!r}: " if first["loc"] else ""
        raise InputError(where + first["msg"].removeprefix("Value error, ")) from None
