"""The YAML header with which astropy describes a table, whether it writes ECSV, Parquet or FITS."""

from dataclasses import replace

from catalogs.base.yaml_text import header_yaml
from catalogs.tables.table import Column, SkySystem

HEADER_ERRORS = (ValueError, TypeError, LookupError, AttributeError)
# The Julian date at which each kind of year is counted from, that year, and the days in a year.
_YEARS = {"B": (2415020.31352, 1900, 365.242198781), "J": (2451545.0, 2000, 365.25)}


def declared_columns(header: dict) -> list[Column]:
    """The columns of a header. Those of a `SkyCoord` called NAME are NAME.ra and so on, and get its frame."""
    objects = _entries(_entries(header.get("meta")).get("__serialized_columns__"))
    columns = []
    for entry in header["datatype"]:
        fields = texts(entry)
        owner = _entries(objects.get(fields["name"].partition(".")[0]))
        column = Column(
            name=fields["name"],
            unit=fields.get("unit", ""),
            ucd=texts(entry.get("meta")).get("ucd", ""),
            description=fields.get("description", ""),
            system=SkySystem(texts(owner).get("frame", ""), _year(owner.get("equinox")), _year(owner.get("obstime"))),
        )
        columns.append(column)
    return columns


def described_by(text: str, columns: list[Column]) -> tuple[list[Column], dict[str, str]]:
    """Columns with what a header adds to them, and its keywords. The rows can be read even if it is damaged."""
    try:
        header = header_yaml(text)
        declared = {column.name: column for column in declared_columns(header)}
    except HEADER_ERRORS:
        return columns, {}

    def merged(own: Column) -> Column:
        more = {key: value for key, value in vars(declared.get(own.name, own)).items() if key != "length"}
        return replace(own, **{key: value for key, value in more.items() if getattr(own, key) in ("", SkySystem())})

    return list(map(merged, columns)), texts(header.get("meta"))


def texts(mapping: object) -> dict[str, str]:
    """The entries of a mapping that are text."""
    return {key: value for key, value in _entries(mapping).items() if isinstance(value, str)}


def _entries(mapping: object) -> dict[str, object]:
    """A mapping, even if it is an ordered one that is written as a list."""
    parts = mapping if isinstance(mapping, list) else [mapping]
    return {key: value for part in parts if isinstance(part, dict) for key, value in part.items()}


def _year(time: object) -> str:
    """An astropy `Time` as text such as B1950. It is empty for none, and for one that differs between rows."""
    fields = texts(time)
    if not {"jd1", "jd2"} <= fields.keys():
        return ""
    kind = "B" if fields.get("format", "").startswith("byear") else "J"
    start, year, days = _YEARS[kind]
    return f"{kind}{round(year + (float(fields['jd1']) + float(fields['jd2']) - start) / days, 5)}"
