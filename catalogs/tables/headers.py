"""Text tables whose header declares their layout: ECSV and IPAC."""

import re
from itertools import pairwise
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.tables.layout import Layout, Splitter, is_blank, is_comment
from catalogs.tables.table import Column
from catalogs.tables.text import TextTable

_IPAC_KEYWORD = re.compile(r"\\(\w+)\s*=(.*)")
_IPAC_TYPE = re.compile(r"d(ouble)?|r(eal)?|f(loat)?|i(nt(eger)?)?|l(ong)?|c(har)?|date", re.IGNORECASE)
_MAX_YAML_DEPTH = 40


def is_ecsv(lines: list[str]) -> bool:
    return bool(lines) and lines[0].startswith("# %ECSV")


def ecsv_table(path: Path, lines: list[str]) -> TextTable:
    """An Enhanced CSV file: a YAML header in comments, a line of names, and rows."""
    import yaml

    names_at = next((at for at, line in enumerate(lines) if not (is_comment(line) or is_blank(line))), len(lines))
    text = "\n".join(line[2:] for line in lines[1:names_at] if not line.startswith("##"))
    try:
        depth = 0
        for event in yaml.parse(text, Loader=yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > _MAX_YAML_DEPTH:
                raise ValueError("it is nested too deeply")
        header = yaml.load(text, Loader=yaml.BaseLoader)  # strings, lists and mappings only, whatever the tags
        columns = [_ecsv_column(entry) for entry in header["datatype"]]
        delimiter = {" ": None, ",": ",", "\t": "\t"}[header.get("delimiter", " ")]
        splitter = Splitter(delimiter)
        if not columns or len(splitter.split(lines[names_at])) != len(columns):
            raise ValueError(f"line {names_at + 1} does not name its {len(columns)} columns")
    except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError) as error:
        reason = " ".join(str(error).split())[:160]
        raise InputError(f"{path} has a damaged ECSV header ({reason}); write or download it again") from error
    layout = Layout(splitter, columns, names_at + 1, header_line=lines[names_at])
    return TextTable(path, "ECSV", layout, lines, dict(_flat_meta(header.get("meta"))))


def _flat_meta(meta: object) -> dict[str, str]:
    """The text entries of a mapping, or of an ordered mapping written as a list."""
    parts = meta if isinstance(meta, list) else [meta]
    return {
        key: value for part in parts if isinstance(part, dict) for key, value in part.items() if isinstance(value, str)
    }


def _ecsv_column(entry: dict[str, object]) -> Column:
    fields = _flat_meta(entry)
    return Column(fields["name"], fields.get("unit", ""), _flat_meta(entry.get("meta")).get("ucd", ""))


def _ipac_header(lines: list[str]) -> list[int]:
    """The numbers of the lines of names, types, units and nulls."""
    found: list[int] = []
    for at, line in enumerate(lines):
        if line.startswith("|") and len(found) < 5:
            found.append(at)
        elif line.strip() and not line.startswith("\\"):
            break
    return found


def is_ipac(lines: list[str]) -> bool:
    header = _ipac_header(lines)
    if not 0 < len(header) < 5 or lines[header[0]].count("|") < 2:
        return False
    if len(header) > 1:
        return all(_IPAC_TYPE.fullmatch(cell.strip(" -")) for cell in lines[header[1]].strip().strip("|").split("|"))
    return not any("|" in line for line in lines[header[0] + 1 :])


def ipac_table(path: Path, lines: list[str]) -> TextTable:
    """An IPAC table: keywords after backslashes, then up to four lines whose bars mark the columns."""
    header = _ipac_header(lines)
    bars = [bar.start() for bar in re.finditer(r"\|", lines[header[0]])]
    spans: list[tuple[int, int | None]] = list(pairwise(bars))
    spans[-1] = (spans[-1][0], None)
    splitter = Splitter(spans=tuple(spans))
    rows = [[cell.strip("| ") for cell in splitter.split(lines[at])] for at in header]
    units = rows[2] if len(rows) > 2 else [""] * len(spans)
    columns = [Column(name.strip("-"), unit.strip("-")) for name, unit in zip(rows[0], units, strict=True)]
    meta: dict[str, object] = {
        match[1]: match[2].strip(" '\"") for match in filter(None, map(_IPAC_KEYWORD.fullmatch, lines[: header[0]]))
    }
    declared = str(meta.get("RowsRetrieved", ""))
    nulls = tuple(rows[3]) if len(rows) > 3 else ()
    # Trailing blanks may have been trimmed, but a row reaches its last column unless a blank means null there.
    shortest = spans[-1][0] + 1 if nulls and nulls[-1] else 0
    layout = Layout(splitter, columns, header[-1] + 1, shortest_line=shortest, null_texts=nulls)
    return TextTable(path, "IPAC", layout, lines, meta, int(declared) if re.fullmatch(r"\d{1,18}", declared) else None)
