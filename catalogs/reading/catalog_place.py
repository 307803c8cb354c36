"""The rule for replacing, applied to the file or the folder that a catalog is written to."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option
from catalogs.base.publishing import Staging, staged, writing_to
from catalogs.base.replacing import Claim, ResultOrigin
from catalogs.hats import NOT_DATA
from catalogs.provenance import INPUT_KEY, RECORD_NAME, FolderRecord, Kind, mark_of
from catalogs.reading.locate import TABLE_SUFFIX
from catalogs.regions.region import Region
from catalogs.tables import open_table


def region_facts(region: Region | None, base: Path = Path()) -> list[str]:
    """What tells a region from others, for a key. A MOC's file, which starts from `base`, counts by its content."""

    def content(path: Path) -> Path:
        return Path(hashlib.sha256((base / path).read_bytes()).hexdigest()) if (base / path).is_file() else path

    shapes = region.with_moc_files(content).shapes if region else []
    return sorted({shape.model_dump_json(exclude_none=True) for shape in shapes})


def recorded_files(folder: Path) -> list[Path]:
    """The files of the catalog that we wrote in a folder, of whatever kind, with its record last."""
    record = FolderRecord.read(folder)
    names = [*record.files, RECORD_NAME] if record else []
    return [folder / name for name in names if Path(name).name == name and (folder / name).is_file()]


def _other_files(folder: Path) -> Iterator[Path]:
    own = set(recorded_files(folder))
    return (path for path in folder.rglob("*") if (path.is_symlink() or not path.is_dir()) and path not in own)


def require_no_tables(folder: Path, others: Iterator[Path]) -> None:
    """The `others` stay in a catalog's folder, so none may be a file that would be read with its stars."""
    for path in others:
        is_skipped = any(map(NOT_DATA.fullmatch, path.relative_to(folder).parts))
        if not is_skipped and (path.is_dir() or TABLE_SUFFIX.fullmatch(path.suffix[1:].lower())):
            raise InputError(
                f"{path} is not ours to remove, and would be read as a part of the new catalog",
                Message("move it, or give another {}", Option("out")),
            )


def _claim(kind: Kind, key: str, force: bool) -> Claim:
    def origin_of(path: Path) -> ResultOrigin | None:
        if path.is_dir():
            mark = FolderRecord.read(path)
            earlier: object = mark and mark.input_key
            if not mark or mark.kind != kind or any(_other_files(path)):
                return None
        else:
            table = open_table(path)
            earlier = table.meta.get(INPUT_KEY)
            if (file_mark := mark_of(table)) is None or file_mark.kind != kind:
                return None
        which = "of another source or region" if earlier else "that does not name its source"
        return ResultOrigin(str(earlier) if earlier else None, f"an earlier {kind} catalog {which}")

    return Claim(key, origin_of, force, foreign=f"holds something other than an earlier {kind} catalog")


@contextmanager
def publishing_catalog(out: Path, kind: Kind, key: str, force: bool, *, folder: bool = True) -> Iterator[Path]:
    """Yield an unused path, and move what is written there to `out` if the block ends without an error."""
    out = out.resolve()
    claim = _claim(kind, key, force)

    def require() -> None:
        claim.require(out, folder=folder)
        if out.is_dir():
            require_no_tables(out, _other_files(out))

    require()
    with writing_to(out), staged(out) as staging:
        yield staging.draft
        require()
        if out.is_dir() and any(_other_files(out)):
            Staging(out / RECORD_NAME, staging.folder).publish_beside(recorded_files(out))
        else:
            staging.publish()
