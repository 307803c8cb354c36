"""The hidden folder beside an index where it is built: its lock, its finished stages, and the final rename."""

import json
import os
import shutil
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from catalogs.errors import InputError
from catalogs.files import exchange_folders, replacing
from indexer.signature import is_signed
from solver.index.manifest import MANIFEST, Json, digest_of, is_index

LOG = "log.json"
REPORT = "report"
DENSITY = "catalog-density.npy"
_LOCK, _PREVIOUS, _DRAFT = "lock", "previous", "draft"


class Stage:
    """A folder of results, named after everything that they depend on."""

    def __init__(self, workshop: Path, kind: str, *inputs: object) -> None:
        self.name = f"{kind}-{digest_of(inputs)[:20]}"
        self.folder = workshop / self.name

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


def _try_lock(file: IO[bytes]) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The build that held the lock may have finished and removed it in the meantime.
        return os.path.samestat(os.fstat(file.fileno()), Path(file.name).stat())
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False


@contextmanager
def locked_workshop(out: Path) -> Iterator[Path]:
    """The folder to build in. It stays after a failure if it holds anything to resume from."""
    workshop = out.with_name(f".{out.name}.building")
    workshop.mkdir(parents=True, exist_ok=True)
    with (workshop / _LOCK).open("ab") as lock:
        if not _try_lock(lock):
            raise InputError(f"another build is writing {out}; wait for it, or give another --out")
        if is_index(workshop / _PREVIOUS) and not out.exists():
            (workshop / _PREVIOUS).rename(out)  # a build was killed between the two renames of `publish`
        try:
            yield workshop
        except BaseException:
            if not any(workshop.glob("*/finished.json")):
                shutil.rmtree(workshop, ignore_errors=True)
            raise
        keep_only(workshop, ())
        shutil.rmtree(workshop, ignore_errors=True)


def keep_only(workshop: Path, names: Collection[str]) -> None:
    """Remove the stages that the present recipe and inputs have no use for."""
    for entry in workshop.iterdir():
        if entry.is_dir() and entry.name not in names:
            (entry / "finished.json").unlink(missing_ok=True)
            shutil.rmtree(entry)


def new_draft(workshop: Path) -> Path:
    shutil.rmtree(workshop / _DRAFT, ignore_errors=True)
    (workshop / _DRAFT).mkdir()
    return workshop / _DRAFT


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


def publish(draft: Path, out: Path) -> None:
    """Make a draft the index, by one rename."""
    require_replaceable(out)
    if not is_index(out):
        draft.replace(out)
        return
    for path in draft.iterdir():  # the old index goes only when the new one would survive a power cut
        with path.open("rb+") as file:
            os.fsync(file.fileno())
    _carry_over(out, draft)
    if not exchange_folders(draft, out):
        out.rename(draft.with_name(_PREVIOUS))
        draft.rename(out)
