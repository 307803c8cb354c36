"""Check an index against its checksums, and on request against a fresh build of its recipe."""

import tempfile
from pathlib import Path

from catalogs.base.files import PathLike
from catalogs.base.progress import Progress
from catalogs.in_memory import CatalogArgument
from catalogs.remote.command import asking_once
from solver.index.manifest import MANIFEST, DamagedIndex, file_problem, listed_files, mark_verified, read_manifest
from solver.opening import open_index


@asking_once()
def check(
    index: PathLike, *, rebuild: bool = False, catalog: CatalogArgument | None = None, progress: Progress | None = None
) -> list[str]:
    """Check every file of an index against its checksum. Returns a sentence for each problem, and none if it is whole.

    - `index`: the index's folder, or anything else that `solver.open_index` takes.
    - `rebuild`: also build the manifest's recipe again, in a temporary folder beside the index, and compare the files.
    - `catalog`: where that build finds the catalog, if it has moved.
    - `progress`: receives that build's notices and progress.

    Raises `InputError` if `index` is not an index, or if `rebuild` is asked for and the index has no recipe or its
    catalog cannot be found.
    """
    folder = Path(index) if (Path(index) / MANIFEST).exists() else open_index(index).path
    try:
        manifest = read_manifest(folder)
    except DamagedIndex as error:
        return [error.message]
    found = (file_problem(folder, entry, checksum=True) for entry in listed_files(manifest))
    if problems := [str(problem) for problem in found if problem]:
        return problems
    mark_verified(folder, manifest)
    if not rebuild:
        return []

    from indexer.builder import fresh_manifest
    from indexer.recipe.origin import inputs_of

    inputs = inputs_of(folder, manifest, catalog)
    with tempfile.TemporaryDirectory(prefix=".rebuild-", dir=folder.resolve().parent) as scratch:
        again = fresh_manifest(inputs, Path(scratch), progress or Progress())
    changed = again["catalogs"] != manifest["catalogs"]
    cause = "the catalog's files have changed" if changed else f"it was made by {manifest['built_by']}"
    return [
        f"{folder / ours['name']} differs from a fresh build of its recipe; {cause}"
        for ours, theirs in zip(listed_files(manifest), listed_files(again), strict=True)
        if ours["sha256"] != theirs["sha256"]
    ]
