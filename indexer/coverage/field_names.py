"""Name an index's fields in a sentence. A build without a report needs this, but neither trials nor the solver."""

from collections.abc import Sequence

from catalogs.base.wording import counted, listed
from indexer.coverage.sky_fields import SkyField, asked_fields, asked_region
from solver.index.reader import Index, Tier

_MOST_NAMES = 50


def names_text(names: Sequence[str]) -> str:
    """Some names on one line of a terminal, and the number of the rest if there are very many."""
    shown = ["".join(letter if letter.isprintable() else " " for letter in name) for name in names[:_MOST_NAMES]]
    return listed(shown + [f"{len(names) - len(shown):,} more"] * (len(names) > len(shown)))


def noun_of(kinds: Sequence[str]) -> str:
    """What to call fields of some kinds."""
    return "target" if set(kinds) == {"target"} else "field"


def _has_stars(tier: Tier, field: SkyField) -> bool:
    return bool(field.holds(tier.vectors(tier.stars_in_cone(field.centre, field.radius_rad))).any())


def empty_fields_notice(index: Index) -> str:
    """Name the asked fields that have no stars, which needs no trial. If there are none, the text is empty."""
    region = asked_region(index)
    if not region or len(fields := asked_fields(region)) < 2:
        return ""
    tiers = sorted(index.tiers, key=lambda tier: tier.stars)
    if not (empty := [field.name for field in fields if not any(_has_stars(tier, field) for tier in tiers)]):
        return ""
    total = counted(len(fields), noun_of([field.kind for field in fields]))
    return f"The index has no stars in {len(empty):,} of its {total}: {names_text(empty)}."
