"""The manifest of an index folder, and the checksums that guard it and its files."""

import contextlib
import hashlib
import json
from pathlib import Path
from typing import Any

from catalogs.base.errors import InputError
from catalogs.base.files import cache_folder

FORMAT = "sky-indexer index"
FORMAT_VERSION = 1
# What an index folder holds besides its tiers.
MANIFEST = "manifest.json"
LOG = "log.json"
REPORT = "report"
DENSITY = "catalog-density.npy"
_MAX_MANIFEST_BYTES = 64 << 20

Json = dict[str, Any]


class DamagedIndex(InputError):
    """An index's bytes are not those that were written."""

    def __init__(self, path: Path, what: str) -> None:
        super().__init__(f"{path} is damaged: {what}; copy the index again, or rebuild it")


def digest_of(value: object) -> str:
    """A checksum of JSON data that ignores layout and key order."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_entry(path: Path) -> Json:
    """How the manifest lists a file."""
    return {"name": path.name, "bytes": path.stat().st_size, "sha256": file_digest(path)}


def listed_files(manifest: Json) -> list[Json]:
    return [*manifest["files"], *(entry for tier in manifest["tiers"] for entry in tier["files"])]


def write_manifest(folder: Path, contents: Json) -> Json:
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, **contents}
    manifest["sha256"] = digest_of(manifest)
    (folder / MANIFEST).write_text(json.dumps(manifest, indent=1) + "\n", encoding="ascii", newline="\n")
    return manifest


def is_index(folder: Path) -> bool:
    """Whether a folder was written as an index, even if it has been damaged since."""
    try:
        with (folder / MANIFEST).open("rb") as file:
            return f'"format": "{FORMAT}"'.encode() in file.read(4096)
    except OSError:
        return False


def read_manifest(folder: Path) -> Json:
    path = folder / MANIFEST
    if not path.is_file():
        problem = f"has no {MANIFEST}" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {problem}; give a folder that `indexer build` wrote, or Astrometry.net index files")
    try:
        with path.open("rb") as file:
            manifest = json.loads(file.read(_MAX_MANIFEST_BYTES))
    except (ValueError, RecursionError) as error:
        raise DamagedIndex(path, f"it is not valid JSON ({error})") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(f"{path} is not the manifest of an index; give a folder that `indexer build` wrote")
    if manifest.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {manifest.get('format_version')}, and this sky-indexer reads version "
            f"{FORMAT_VERSION}; upgrade sky-indexer, or rebuild the index"
        )
    if manifest.get("sha256") != digest_of({key: value for key, value in manifest.items() if key != "sha256"}):
        raise DamagedIndex(path, "its checksum does not match its contents")
    return manifest


def file_problem(folder: Path, entry: Json, checksum: bool) -> DamagedIndex | None:
    """What is wrong with a listed file, if anything."""
    path = folder / entry["name"]
    if path.parent != folder or not path.is_file():
        return DamagedIndex(path, "it is missing")
    if (size := path.stat().st_size) != entry["bytes"]:
        return DamagedIndex(path, f"it has {size:,} bytes, not {entry['bytes']:,}")
    if checksum and file_digest(path) != entry["sha256"]:
        return DamagedIndex(path, "its checksum does not match")
    return None


def _receipt(folder: Path, manifest: Json) -> Path:
    """A file in the cache whose existence says that these very files, untouched since, passed their checksums."""
    stats = [(folder / entry["name"]).stat() for entry in listed_files(manifest)]
    identity = [manifest["sha256"], *((stat.st_ino, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats)]
    return cache_folder("verified") / digest_of(identity)


def mark_verified(folder: Path, manifest: Json) -> None:
    with contextlib.suppress(OSError):  # the only cost of a full cache is checking again
        _receipt(folder, manifest).touch()


def require_whole(folder: Path, manifest: Json) -> None:
    """Check sizes, and checksums too unless the same files have passed before: so opening an index stays instant."""
    for checksum in (False, True):
        for entry in listed_files(manifest):
            if problem := file_problem(folder, entry, checksum):
                raise problem
        if _receipt(folder, manifest).exists():
            return
    mark_verified(folder, manifest)
