"""Enhanced CSV: a YAML header in comments, a line of names, and delimited rows."""

from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.base.yaml_text import header_yaml
from catalogs.tables.layout import Layout, Splitter, is_blank, is_comment
from catalogs.tables.table import Column
from catalogs.tables.text import TextTable

_DELIMITERS = {" ": None, ",": ",", "\t": "\t"}


def ecsv_table(path: Path, lines: list[str]) -> TextTable:
    """The table whose first lines are `lines`. Raises `InputError` if its header is damaged."""
    names_at = next((at for at, line in enumerate(lines) if not (is_comment(line) or is_blank(line))), len(lines))
    try:
        header = header_yaml("\n".join(line[2:] for line in lines[1:names_at] if not line.startswith("##")))
        columns = declared_columns(header)
        splitter = Splitter(_DELIMITERS[header.get("delimiter", " ")])
        if not columns or len(splitter.split(lines[names_at])) != len(columns):
            raise ValueError(f"line {names_at + 1} does not name its {len(columns)} columns")
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        reason = " ".join(str(error).split())[:160]
        raise InputError(f"{path} has a damaged ECSV header ({reason}); write or download it again") from error
    layout = Layout(splitter, columns, skipped_lines=names_at + 1, header_line=lines[names_at])
    return TextTable(path, "ECSV", layout, lines, _texts(header.get("meta")))


def declared_columns(header: dict) -> list[Column]:
    """The columns of an ECSV header. astropy stores the same header in the Parquet files that it writes."""
    columns = []
    for entry in header["datatype"]:
        fields = _texts(entry)
        ucd = _texts(entry.get("meta")).get("ucd", "")
        columns.append(Column(fields["name"], fields.get("unit", ""), ucd))
    return columns


def _texts(mapping: object) -> dict[str, str]:
    """The text entries of a mapping, or of an ordered mapping written as a list."""
    parts = mapping if isinstance(mapping, list) else [mapping]
    entries = (entry for part in parts if isinstance(part, dict) for entry in part.items())
    return {key: value for key, value in entries if isinstance(value, str)}
