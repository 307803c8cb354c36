"""Make the finished stages an index: link their files, write the manifest and the log, and publish the folder."""

import json
import os
import platform
import shutil
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from catalogs.base.budget import Budget
from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Option, joined
from catalogs.base.progress import Progress
from catalogs.base.publishing import Staging
from catalogs.base.wording import angle, area, counted
from catalogs.runs import KeyedStars
from catalogs.sky.footprint import SampledFootprint, with_sampled
from catalogs.stars import Ledger
from indexer.building.stages import PATTERNS, STARS, ScanRecord, TierStages
from indexer.recipe.inputs import RecipeInputs
from indexer.signature import is_signed
from indexer.version import __version__
from solver.index.manifest import (
    DENSITY,
    LOG,
    MANIFEST,
    REPORT,
    Json,
    Manifest,
    file_entry,
    is_index,
    read_manifest,
    write_manifest,
)

_SMALL_PATCH_DIAMETERS = 2  # in a narrower patch, most patterns would reach over the edge


def require_replaceable(out: Path, inputs: RecipeInputs) -> None:
    """An index may replace only an index, and a stand-in only a stand-in."""
    if not is_index(out):
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise InputError(
                f"{out} exists and is not an index, so it is left alone",
                Message("give another {}, or move it away", Option("out")),
            )
    elif not inputs.catalogs and not _is_stand_in(out):
        raise InputError(
            f"the recipe's catalog is not there, and its simulated stand-in may not replace the index in {out}",
            Message(
                "restore the catalog or give it with {}, or give another {} for a trial",
                Option("catalog"),
                Option("out"),
            ),
        )


def _is_stand_in(index: Path) -> bool:
    """False too if the manifest cannot be read, since the stars may then be real."""
    try:
        return any(catalog["stand_in"] for catalog in read_manifest(index)["catalogs"])
    except InputError:
        return False


def _link_or_copy(original: str | Path, target: str | Path) -> None:
    try:
        os.link(original, target)
    except OSError:
        shutil.copy2(original, target)


def _link_tier(tier: TierStages, stem: Path) -> Json:
    """Link a tier's two files into the draft, and return its entry for the manifest."""
    made = tier.patterns.record
    stars = made.kept_stars or tier.stars.record
    star_folder = (tier.patterns if made.kept_stars else tier.stars).folder
    files = []
    for folder, file, kind in ((star_folder, stars.file, STARS), (tier.patterns.folder, made.file, PATTERNS)):
        target = stem.with_suffix(f".{kind}")
        _link_or_copy(folder / kind, target)
        files.append(file | {"name": target.name})
    return {
        "nside": tier.settings.nside,
        **tier.settings.model_dump(mode="json"),
        **stars.fields,
        "patterns": made.patterns,
        "grid": made.grid,
        **made.fields,
        "bytes": sum(file["bytes"] for file in files),
        "files": files,
    }


def _without_patterns(scan: ScanRecord, ledger: Ledger, least_diameter_arcmin: float) -> InputError:
    """The error for a build that made no pattern, with the notices that may explain it."""
    sample = np.empty(0, np.int64)
    for run in scan.runs:
        sample = with_sampled(sample, KeyedStars.mapped(Path(run.path)).keys)
    area_deg2 = SampledFootprint(sample).true_deg2
    stars = f"{counted(ledger.rows_out, 'star')} on about {area(area_deg2)}"
    least_deg = least_diameter_arcmin / 60
    if area_deg2 < (_SMALL_PATCH_DIAMETERS * least_deg) ** 2:
        cause = f"the patch is too small for patterns of {angle(least_deg)} and more, with {stars}"
    else:
        cause = f"{stars} do not suit these diameters"
    notices = [Message("notice: {}", text) for text in ledger.notices]
    remedy = joined("\n", ["`indexer plan` shows which diameters a catalog can fill", *notices])
    return InputError(f"no tier has a single pattern: {cause}", remedy)


def assemble(draft: Path, inputs: RecipeInputs, scan: ScanRecord, tiers: list[TierStages], threads: int) -> Manifest:
    """Make a draft of the index from the finished stages."""
    ledger = tiers[0].stars.record.ledger
    if not any(tier.patterns.record.patterns for tier in tiers):
        raise _without_patterns(scan, ledger, min(tier.settings.diameter_arcmin[0] for tier in tiers))
    draft.mkdir()
    _link_or_copy(tiers[0].stars.folder / DENSITY, draft / DENSITY)
    contents = {
        "name": inputs.index_name,
        "simulated": inputs.simulated,
        "stars": "simulated" if inputs.simulated else "real",
        "epoch": inputs.epoch(ledger),
        "position_error_arcsec": inputs.position_error_arcsec,
        "built_by": f"sky-indexer {__version__}",
        "recipe": inputs.portable_recipe(),
        "catalogs": inputs.described(threads),
        "ledger": asdict(ledger) | {"rows_out": ledger.rows_out},
        "catalog_density_nside": scan.density_nside,
        "files": [file_entry(draft / DENSITY)],
        "tiers": [_link_tier(tier, draft / f"tier-{at:02d}") for at, tier in enumerate(tiers)],
    }
    return write_manifest(draft, contents)


def write_log(draft: Path, inputs: RecipeInputs, budget: Budget, scheduler: str | None, progress: Progress) -> None:
    """Write down everything that differs between two builds of the same index."""
    log = {
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "host": platform.node(),
        "threads": budget.threads,
        "memory_bytes": budget.memory,
        "scheduler": scheduler,
        "seconds": progress.seconds,
        "recipe_base": str(inputs.recipe.base.absolute()),
        "recipe": inputs.located_recipe(),
    }
    (draft / LOG).write_text(json.dumps(log, indent=1) + "\n")


def publish_index(staging: Staging, inputs: RecipeInputs) -> None:
    """Make the draft the index. Files that a user has saved in the old index are carried over."""
    old = staging.out

    def ours(folder: str, names: list[str]) -> list[str]:
        if Path(folder) == old / REPORT:
            return [name for name in names if is_signed(old / REPORT / name)]
        own = (MANIFEST, LOG, DENSITY, f"tier-[0-9][0-9].{STARS}", f"tier-[0-9][0-9].{PATTERNS}")
        return [name for name in names if Path(folder) == old and any(map(Path(name).match, own))]

    require_replaceable(old, inputs)
    if is_index(old):
        shutil.copytree(old, staging.draft, symlinks=True, ignore=ours, copy_function=_link_or_copy, dirs_exist_ok=True)
    staging.publish()
