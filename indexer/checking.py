"""Check an index against its checksums, and on request against a fresh build of its recipe."""

import tempfile
from pathlib import Path

from catalogs.base.files import PathLike
from catalogs.base.progress import Progress
from solver.index.manifest import MANIFEST, DamagedIndex, file_problem, listed_files, mark_verified, read_manifest
from solver.opening import open_index


def check(
    index: PathLike, *, rebuild: bool = False, catalog: PathLike | None = None, progress: Progress | None = None
) -> list[str]:
    """What is wrong with an index: nothing, if the list is empty.

    With `rebuild`, the manifest's recipe is built again beside it, from `catalog` if that has moved, and compared.
    """
    folder = Path(index) if (Path(index) / MANIFEST).exists() else open_index(index).path
    try:
        manifest = read_manifest(folder)
    except DamagedIndex as error:
        return [str(error)]
    problems = [str(problem) for entry in listed_files(manifest) if (problem := file_problem(folder, entry, True))]
    if problems:
        return problems
    mark_verified(folder, manifest)
    if not rebuild:
        return []

    from indexer.building.pipeline import build
    from indexer.recipe.origin import sources_of

    sources = sources_of(folder, manifest, None if catalog is None else Path(catalog))
    with tempfile.TemporaryDirectory(prefix=".rebuild-", dir=folder.resolve().parent) as scratch:
        again = build(sources.recipe, Path(scratch, "index"), report=False, progress=progress).manifest
    changed = again["catalogs"] != manifest["catalogs"]
    cause = "the catalog's files have changed" if changed else f"it was made by {manifest['built_by']}"
    return [
        f"{folder / ours['name']} differs from a fresh build of its recipe; {cause}"
        for ours, theirs in zip(listed_files(manifest), listed_files(again), strict=True)
        if ours["sha256"] != theirs["sha256"]
    ]
