"""What all the settings of recipes and survey profiles have in common."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Text = Annotated[str, Field(min_length=1, max_length=4000)]
Year = Annotated[float, Field(ge=1000, le=3000)]


class Settings(BaseModel):
    """Settings refuse unknown keys and numbers that are not finite, and cannot change."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)
