"""The servers that publish a survey."""

from pydantic import Field

from catalogs.base.settings import Settings


class Host(Settings):
    """A server that publishes the survey."""

    url: str
    regions_only: bool = Field(default=False, description="Its owners ask users not to download whole catalogs.")


class Archive(Host):
    """Where a TAP service keeps the survey, and what may be asked of it."""

    table: str
    columns: tuple[str, ...] = Field(description="What to download, in the service's own spelling.")
    exact_case: tuple[str, ...] = Field(
        default=(), description="Those columns that differ from another of the table by case alone."
    )
    rows_per_deg2: float = Field(default=20_000, gt=0, description="The table's mean density, to size requests.")
    limit_mag: float = Field(default=21, description="About how deep the table goes, to size requests.")
    value_bytes: float = Field(
        default=9.5, gt=0, description="The mean size of a value in an answer. The default is that of binary rows."
    )
    sync_rows: int = Field(default=50_000, ge=0, description="A larger answer is asked for as an asynchronous job.")
    several_cones: bool = Field(default=False, description="Whether a query may join several cones with OR.")
