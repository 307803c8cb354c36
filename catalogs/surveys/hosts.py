"""The servers that publish a survey."""

from pydantic import Field

from catalogs.base.settings import Settings


class Host(Settings):
    """A server that publishes the survey."""

    url: str
    regions_only: bool = Field(default=False, description="Its owners ask users not to download whole catalogs.")


class Archive(Host):
    """Where a TAP service keeps the survey."""

    table: str
    columns: tuple[str, ...] = Field(description="What to download, in the service's own spelling.")
    exact_case: tuple[str, ...] = Field(
        default=(), description="Those columns that differ from another of the table by case alone."
    )
