"""The mark on the catalogs that this project writes, and the rules for putting them in place."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from catalogs.base.errors import InputError
from catalogs.base.files import replacing
from catalogs.base.publishing import staged, writing_to
from catalogs.tables import Table, open_table

FORMAT_VERSION = 1
METADATA_KEY = "sky_indexer"
RECORD_NAME = "_provenance.json"  # Parquet readers skip names that start with an underscore

Kind = Literal["simulated", "ingested", "fetched"]


class Mark(BaseModel, frozen=True, defer_build=True):
    """What a Parquet file of ours says about itself, so that it keeps its meaning when copied alone."""

    format_version: int = FORMAT_VERSION
    kind: Kind
    simulated: bool = False
    survey: str | None = None
    band: str | None = None
    epoch: float | None = None
    position_error_arcsec: float | None = None

    def metadata(self) -> dict[str, str]:
        return {METADATA_KEY: self.model_dump_json()}


def mark_of(table: Table) -> Mark | None:
    """The mark of a table, if this project wrote it."""
    if table.format != "Parquet" or (text := table.meta.get(METADATA_KEY)) is None:
        return None
    try:
        mark = Mark.model_validate_json(str(text))
    except ValidationError:
        mark = None
    if mark is None or mark.format_version > FORMAT_VERSION:
        raise InputError(f"{table.path} was written in a newer format, or is damaged; upgrade sky-indexer")
    return mark


def read_record(folder: Path) -> dict[str, Any]:
    """The provenance of a folder; empty if it has none."""
    try:
        record = json.loads((folder / RECORD_NAME).read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def write_record(folder: Path, mark: Mark, **details: object) -> None:
    """Describe a folder, and list its Parquet files."""
    files = sorted(path.name for path in folder.glob("[!.]*.parquet"))
    record = mark.model_dump() | details | {"files": files}
    with replacing(folder / RECORD_NAME) as scratch:
        scratch.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


def require_replaceable(out: Path, kind: Kind) -> None:
    """Refuse an output path that holds anything but an earlier result of the same kind."""
    if out.is_dir():
        record = read_record(out)
        listed = record.get("files") if record.get("kind") == kind else None
        own = {RECORD_NAME, *map(str, listed)} if isinstance(listed, list) else set()
        replaceable = all(path.is_dir() or path.relative_to(out).as_posix() in own for path in out.rglob("*"))
    elif out.exists():
        try:
            replaceable = (mark := mark_of(open_table(out))) is not None and mark.kind == kind
        except InputError:
            replaceable = False
    else:
        replaceable = True
    if not replaceable:
        raise InputError(f"{out} holds something other than an earlier {kind} catalog; choose another --out")


@contextmanager
def publishing(out: Path, kind: Kind) -> Iterator[Path]:
    """Yield an unused path, and move what is written there to `out` if the block ends without an error."""
    out = out.resolve()
    require_replaceable(out, kind)
    with writing_to(out), staged(out) as staging:
        yield staging.draft
        require_replaceable(out, kind)
        staging.publish()
