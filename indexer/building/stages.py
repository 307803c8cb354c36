"""The finished stages that a build resumes from, and the step that makes them an index."""

import json
import os
import shutil
from collections.abc import Collection
from pathlib import Path

from catalogs.base.errors import InputError
from catalogs.base.files import replacing
from catalogs.base.publishing import Staging
from indexer.signature import is_signed
from solver.index.manifest import DENSITY, LOG, MANIFEST, REPORT, Json, digest_of, is_index


class Stage:
    """A folder of results, named after everything that they depend on."""

    def __init__(self, staging_folder: Path, kind: str, *inputs: object) -> None:
        self.name = f"{kind}-{digest_of(inputs)[:20]}"
        self.folder = staging_folder / self.name

    def finished(self) -> Json | None:
        """What `finish` recorded, if an earlier build got that far."""
        marker = self.folder / "finished.json"
        return json.loads(marker.read_text()) if marker.is_file() else None

    def restart(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()

    def finish(self, record: Json) -> Json:
        with replacing(self.folder / "finished.json") as scratch:
            scratch.write_text(json.dumps(record))
        return record


def require_replaceable(out: Path) -> None:
    if out.exists() and not is_index(out) and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} exists and is not an index, so it is left alone; give another --out, or move it away")


def keep_only(staging_folder: Path, names: Collection[str]) -> None:
    """Remove the stages that the present recipe and inputs have no use for."""
    for entry in staging_folder.iterdir():
        if entry.is_dir() and entry.name not in names:
            (entry / "finished.json").unlink(missing_ok=True)
            shutil.rmtree(entry)


def link_or_copy(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def _carry_over(old: Path, draft: Path) -> None:
    """Whatever a user has saved inside an index goes into the one that replaces it."""

    def ours(folder: str, names: list[str]) -> list[str]:
        if Path(folder) == old / REPORT:
            return [name for name in names if is_signed(old / REPORT / name)]
        own = (MANIFEST, LOG, DENSITY, "tier-[0-9][0-9].stars", "tier-[0-9][0-9].patterns")
        return [name for name in names if Path(folder) == old and any(map(Path(name).match, own))]

    shutil.copytree(old, draft, symlinks=True, ignore=ours, copy_function=link_or_copy, dirs_exist_ok=True)


def publish_index(staging: Staging) -> None:
    """Make the draft the index."""
    require_replaceable(staging.out)
    if is_index(staging.out):
        _carry_over(staging.out, staging.draft)
    staging.publish()
