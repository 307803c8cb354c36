"""What the cache holds, and the clearing of the catalogs in it."""

import shutil

from catalogs import in_memory
from catalogs.base.files import cache_folder
from catalogs.base.kernels.store import CACHE_KIND as KERNELS
from catalogs.base.urls import public_url
from catalogs.fetching import request
from catalogs.fetching.folder import DownloadRecord
from catalogs.remote import store

KINDS = {
    store.CACHE_KIND: "columns of catalogs at URLs",
    request.CACHE_KIND: "stars that `indexer build --fetch` got over TAP",
    in_memory.CACHE_KIND: "tables that were given in Python",
    KERNELS: "compiled code",
    "converted": "Astrometry.net indices in the native format",
    "verified": "notes of the indices that have been checked",
}


def clear_catalogs(url: str | None) -> int:
    """Remove what came from a URL and from below it, or else all the catalogs. Returns the bytes freed."""
    freed = store.clear_downloads(url)
    folders = [cache_folder(in_memory.CACHE_KIND)] if url is None else []
    for folder in cache_folder(request.CACHE_KIND).glob("[!.]*"):
        record = DownloadRecord.read(folder)
        if record and (url is None or f"{record.url}/".startswith(f"{public_url(url).rstrip('/')}/")):
            folders.append(folder)
    for folder in folders:
        freed += store.folder_bytes(folder)
        shutil.rmtree(folder)
    return freed
