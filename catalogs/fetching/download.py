"""Download from a survey's TAP service into a folder that a recipe can name. A stopped download resumes."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from catalogs.base.errors import InputError, ServerDown
from catalogs.base.messages import Message, Option
from catalogs.base.progress import Progress
from catalogs.base.publishing import writing_to
from catalogs.curation.pruning import reach_of
from catalogs.fetching.changes import clear_if_changed, note_witness
from catalogs.fetching.failures import BadQuery, SlowQuery
from catalogs.fetching.folder import DownloadFolder, require_place
from catalogs.fetching.layers import LayeredFetch
from catalogs.fetching.request import Download
from catalogs.fetching.service import RETRIES, TapClient
from catalogs.fetching.sources import is_whole_survey, origins_of, whole_survey_objection
from catalogs.fetching.transfer import MOST_BOXES, TapTransfer
from catalogs.sky.boxes import WHOLE_SKY, box_areas_deg2, merged_boxes

MAX_ROWS = 200_000
# Stars that the recipe's epoch moves farther than this are fetched on their own, from all around the region.
_DRIFT_CELLS = 0.05
_DRIFT_DEG = 5 / 3600  # where there are no cells
_FAST_SHARE = 0.001  # of the rows: a guess


def fetch(
    download: Download,
    url: str,
    max_rows: int = MAX_ROWS,
    retries: int = RETRIES,
    progress: Progress | None = None,
    force: bool = False,
) -> int:
    """Fetch what is still missing of a download from the service at `url`, and return its number of rows."""
    progress = progress or Progress()
    remedy = "free some space, then run the same command"
    with closing(TapClient(url, retries)) as client, writing_to(download.out, remedy):
        folder = DownloadFolder(download.out, download.profile.name, client.address.public, download.request(), force)
        transfer = TapTransfer(client, download.query, folder, download.region, max_rows, progress)
        try:
            if download.is_cached:
                clear_if_changed(transfer)
            if download.is_cached and not folder.is_started:
                note_witness(transfer)
            if not folder.is_complete:
                _fetch_rows(download, transfer)
        except SlowQuery as timeout:
            raise ServerDown(
                f"{client.address} timed out ({timeout})", "run the same command later to resume"
            ) from None
        except BadQuery as refusal:
            raise InputError(
                f"{client.address} refused the query ({refusal})",
                Message(
                    "check {}, or correct the archive's table and columns in a copy of the survey's profile",
                    Option("url"),
                ),
            ) from None
        finally:
            folder.sweep()
        return folder.finish()


def fetch_all(
    downloads: Sequence[Download],
    all_sky: bool,
    url: str | None,
    progress: Progress,
    force: bool = False,
    **options: Any,
) -> list[int]:
    """Fetch downloads of one region, with the `options` of `fetch`, and return the rows of each.

    `url` replaces the service that the environment or the profile names.
    """
    if downloads[0].region is None and not all_sky:
        raise InputError(
            "a whole survey takes days to download",
            Message("give {}, or confirm with {}", Option("region"), Option("all_sky", True)),
        )
    origins = [origins_of(download.profile, url, ("tap",))[0] for download in downloads]
    for download, origin in zip(downloads, origins, strict=True):
        require_place(download.out, download.request(), force)
        if origin.regions_only and is_whole_survey(download.region):
            progress.notice(Message("warning: {}", whole_survey_objection(download.profile, origin).message))
    pairs = zip(downloads, origins, strict=True)
    return [fetch(download, origin.url, progress=progress, force=force, **options) for download, origin in pairs]


def _fetch_rows(download: Download, transfer: TapTransfer) -> None:
    """Fetch any stars that move far, and then the others."""
    query = download.query
    drift_deg = min((_DRIFT_CELLS * cut.side_deg for cut in download.cuts), default=_DRIFT_DEG)
    fast, slow = query.moves_farther(drift_deg) or ("", "")
    in_range = query.in_layer(*download.magnitudes, download.keeps_missing)
    layers = LayeredFetch(download, transfer, slow, drift_deg * bool(fast)) if download.cuts else None

    def fetch_region(name: str, margin_deg: float, condition: str, share: float) -> list[Path]:
        boxes = download.region.boxes(margin_deg) if download.region else WHOLE_SKY[np.newaxis]
        if len(boxes) > MOST_BOXES:
            areas = box_areas_deg2(boxes)
            boxes = merged_boxes(boxes, areas, is_inner=np.zeros(len(boxes), bool), spare_deg2=float(np.median(areas)))
        return transfer.fetch(name, boxes, margin_deg, [in_range, condition], share * download.rows_per_deg2)

    reach = reach_of(download.curate, download.profile.epoch)
    fetched = fetch_region("fast stars", reach.margin_deg if reach else 0.0, fast, _FAST_SHARE) if fast else []
    if layers:
        layers.run(fetched)
    else:
        fetch_region("stars", drift_deg * bool(fast), slow, 1.0)
