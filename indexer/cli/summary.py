"""An index's manifest as text."""

from typing import Any

from catalogs.base.wording import size_text


def _table(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]


def _tier_row(tier: dict[str, Any]) -> list[str]:
    relaxed = f"{sum(tier['patterns_per_relaxed_pass']):,}" if "passes" in tier else ""
    over_cap = f"{tier['stars_over_cap_at_borders']:,}" if "passes" in tier else ""
    return [
        "{:g}-{:g}".format(*tier["diameter_arcmin"]),
        str(tier["nside"]),
        f"{tier['stars']:,}",
        f"{tier['patterns']:,} " + {3: "triangles", 4: "quads", 5: "quints"}[tier["stars_per_pattern"]],
        size_text(tier["bytes"]),
        relaxed,
        over_cap,
    ]


def summary(manifest: dict[str, Any]) -> str:
    """The ledger, and a line for each tier."""
    stars = "SIMULATED stars" if manifest["simulated"] else "real stars"
    epoch = f", epoch {manifest['epoch']:g}" if manifest["epoch"] else ""
    lines = [f"{manifest['name']}: {stars}{epoch}, {size_text(sum(tier['bytes'] for tier in manifest['tiers']))}", ""]
    if ledger := manifest["ledger"]:
        removed = [[f"- {step}", f"{rows:,}"] for step, rows in ledger["removed"].items()]
        rows = [["rows in", f"{ledger['rows_in']:,}"], *removed, ["rows out", f"{ledger['rows_out']:,}"]]
        lines += [*_table(rows), ""]
    heads = ["arcmin", "nside", "stars", "patterns", "size", "with relaxed cap", "stars over cap at tile borders"]
    return "\n".join(lines + _table([heads, *map(_tier_row, manifest["tiers"])]))
