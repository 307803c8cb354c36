"""The description of a catalog, and its text."""

from dataclasses import dataclass, field

from catalogs.base.wording import counted
from catalogs.describing.columns import ColumnSummary
from catalogs.describing.sky import Depth, SkyExtent

_MOST_COLUMNS = 40


@dataclass
class Description:
    """What a catalog holds. Printed, it is the text of `indexer catalog describe`; its fields are those of `--json`.

    - `path`, `format`, `files`: where the catalog is, the format of its first file, and the number of files.
    - `survey`, `simulated`, `epoch`: the survey if it is known, whether the stars are simulated, and their Julian year.
    - `rows`, `declared_rows`: how many rows were read, and how many the files declare.
    - `roles`: the columns that a build would use, by role.
    - `footprint`, `depth`: the extent and density on the sky, and the range of magnitudes.
    - `quality_cuts`: the rows that each of the survey's default cuts matches.
    - `columns`, `sampled_rows`: the nulls and range of each column, and the number of rows behind those.
    - `sampled_files`: if only a sample of a remote catalog was read, the number of files that it came from.
    - `warnings`: sentences about anything suspect.
    """

    path: str
    format: str
    files: int
    survey: str | None
    simulated: bool
    epoch: float | None
    rows: int = 0
    declared_rows: int | None = None
    roles: dict[str, str] = field(default_factory=dict)
    footprint: SkyExtent | None = None
    depth: Depth | None = None
    quality_cuts: dict[str, int] = field(default_factory=dict)
    sampled_rows: int = 0
    columns: list[ColumnSummary] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sampled_files: int | None = None

    def __str__(self) -> str:
        return _as_text(self)


def _as_text(found: Description) -> str:
    """The facts, a table of the columns, and the warnings."""
    facts = {"Catalog": f"{found.path} ({found.format}, {counted(found.files, 'file')})"}
    facts["Survey"] = "simulated stars" if found.simulated else found.survey or "not recognised"
    facts["Rows"] = f"{found.rows:,}"
    if found.sampled_files:
        facts["Rows"] = f"a sample of {found.rows:,}"
    if found.declared_rows and found.declared_rows > found.rows:
        facts["Rows"] += f" of {found.declared_rows:,} declared"
    facts["Epoch"] = f"{found.epoch:g}" if found.epoch else "not stated"
    facts["Columns"] = "; ".join(f"{role}: {name}" for role, name in found.roles.items()) or "none recognised"
    if sky := found.footprint:
        west, east = sky.ra_deg
        south, north = sky.dec_deg
        low, high = sky.rows_per_deg2_range
        area = f"{sky.area_deg2:,.0f}" if sky.area_deg2 > 100 else f"{sky.area_deg2:.2g}"
        facts["Footprint"] = f"RA {west:.2f}° to {east:.2f}°, Dec {south:+.2f}° to {north:+.2f}°; about {area} deg²"
        facts["Density"] = f"{sky.rows_per_deg2:,.0f} rows/deg² ({low:,.0f} to {high:,.0f} over most of it)"
    if depth := found.depth:
        facts["Depth"] = (
            f"{depth.band} from {depth.brightest:.2f} to {depth.faintest:.2f}, median {depth.median:.2f}; "
            f"counts peak near {depth.turnover:.1f}; {depth.missing:,} rows have no value"
        )
    if found.quality_cuts:
        facts["Cuts"] = "; ".join(f"{name}: {rows:,} rows" for name, rows in found.quality_cuts.items())
    lines = [f"{label:<10} {text}" for label, text in facts.items()]
    return "\n".join([*lines, "", *_column_lines(found), *(f"\nWarning: {text}" for text in found.warnings)])


def _column_lines(found: Description) -> list[str]:
    used = ", ".join(found.roles.values()).split(", ")
    shown = sorted(found.columns, key=lambda column: column.name not in used)[:_MOST_COLUMNS]
    width = max([6, *(len(column.name) for column in shown)])
    lines = [f"{'column':<{width}}  {'unit':<10} {'nulls':>7}  range"]
    for column in shown:
        span = "text" if column.kind == "text" else "empty"
        if column.least is not None:
            span = f"{column.least:.7g} to {column.greatest:.7g}"
        share = column.nulls / max(1, found.sampled_rows)
        lines.append(f"{column.name:<{width}}  {column.unit[:10]:<10} {share:>7.1%}  {span}")
    if len(found.columns) > len(shown):
        lines.append(
            f"and {len(found.columns) - len(shown)} more columns, which `indexer catalog describe --json` lists"
        )
    if found.sampled_rows < found.rows:
        lines.append(f"Nulls and ranges are from {found.sampled_rows:,} rows at the start of the files.")
    return lines
