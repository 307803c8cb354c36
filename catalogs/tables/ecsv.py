"""Enhanced CSV: a YAML header in comments, a line of names, and delimited rows."""

from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.base.yaml_text import header_yaml
from catalogs.tables.astropy_header import HEADER_ERRORS, declared_columns, texts
from catalogs.tables.layout import Layout, Splitter, is_blank, is_comment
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
    except HEADER_ERRORS as error:
        reason = " ".join(str(error).split())[:160]
        raise InputError(f"{path} has a damaged ECSV header ({reason})", "write or download it again") from error
    layout = Layout(splitter, columns, skipped_lines=names_at + 1, header_line=lines[names_at])
    return TextTable(path, "ECSV", layout, lines, texts(header.get("meta")))
