"""The files below a remote folder, from an S3 listing or from a web server's index pages."""

import html
import re
from collections.abc import Iterator
from functools import partial
from urllib.parse import unquote, urljoin, urlsplit

from catalogs.base.errors import InputError
from catalogs.remote.address import Address
from catalogs.remote.transport import document

_LINK = re.compile(r"""href\s*=\s*["']([^"']+)""", re.I)
_HATS_FOLDER = re.compile(r"(Norder|Dir|Npix)=\d+(\.\w+/)?/?")
_MOST_DEPTH = 3  # Norder, Dir and Npix


def list_files(folder: Address) -> list[str]:
    """Paths relative to a folder of a HATS catalog. Empty if the server gives no listing."""
    return sorted(set(_s3_files(folder) if folder.is_s3 else _linked_files(folder, _MOST_DEPTH)))


def _s3_files(folder: Address) -> Iterator[str]:
    continuation = ""
    while page := document(folder, partial(Address.s3_listing_url, continuation=continuation)):
        for key in re.findall(r"<Key>([^<]*[^</])</Key>", page):
            yield html.unescape(key).removeprefix(folder.s3_key).lstrip("/")
        if not (found := re.search(r"<NextContinuationToken>([^<]+)<", page)):
            return
        continuation = html.unescape(found[1])
    if continuation:
        raise InputError(f"the listing of {folder} broke off", "run the same command again")


def _linked_files(folder: Address, depth: int) -> Iterator[str]:
    """Only links to the folder's own members are followed."""
    page = document(folder, partial(Address.request_url, ending="/"))
    if page is None and depth < _MOST_DEPTH:
        raise InputError(f"{folder} is in its parent's listing, but cannot be listed", "tell the catalog's publisher")
    here = unquote(urlsplit(f"{folder}/").path)
    paths = {unquote(urlsplit(urljoin(f"{folder}/", html.unescape(link))).path) for link in _LINK.findall(page or "")}
    for name in (path.removeprefix(here) for path in sorted(paths) if path.startswith(here)):
        if depth and _HATS_FOLDER.fullmatch(name):
            yield from (f"{name.rstrip('/')}/{member}" for member in _linked_files(folder / name, depth - 1))
        elif name and "/" not in name:
            yield name
