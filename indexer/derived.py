"""What a result that is made from an index, such as an export or a report, has as its input."""

from collections.abc import Mapping
from typing import Any

from catalogs.base.replacing import ResultOrigin, input_key

OTHER_INDEX = "a result for another index"


def index_key(described: Mapping[str, Any]) -> str:
    """The key of an index, from its manifest or a result's copy of that. A rebuild with other tiers keeps it.

    A published manifest does not say where its catalogs lie, so they count by their content.
    """
    recipe = described["recipe"]
    if recipe is None:  # converted from Astrometry.net's files
        return input_key(described["name"], described["sha256"])
    catalogs = [catalog.get("sha256") for catalog in described["catalogs"]]
    stand_in = recipe["stand_in"] if any(catalog["stand_in"] for catalog in described["catalogs"]) else None
    regions = [_shapes(section["region"]) for section in (recipe["curate"], stand_in) if section]
    return input_key(described["name"], catalogs, regions)


def _shapes(region: Mapping[str, Any] | None) -> dict[str, Any]:
    """Without the empty keys, of which a later release may have more."""
    return {key: value for key, value in (region or {}).items() if value}


def index_origin(described: Any) -> ResultOrigin:
    """The origin of a result that has this copy of its index's manifest, which may be damaged."""
    try:
        return ResultOrigin(index_key(described), OTHER_INDEX)
    except (LookupError, TypeError, AttributeError):
        return ResultOrigin(None, "a result that does not name its index")
