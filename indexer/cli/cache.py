"""The `cache` command."""

from typing import Annotated

import typer

from catalogs.base.errors import InputError
from catalogs.base.files import cache_folder
from catalogs.base.urls import public_url
from catalogs.base.wording import size_text


def cache(
    url: Annotated[str | None, typer.Argument(help="With --clear: remove only what came from this URL.")] = None,
    clear: Annotated[bool, typer.Option("--clear", help="Remove the downloaded and the saved catalogs.")] = False,
) -> None:
    """Show where the cache is and how large, or clear its downloads.

    \b
    Examples:
      indexer cache
      indexer cache --clear https://data.lsdb.io/hats/two_mass
    """
    from catalogs.caches import KINDS, clear_catalogs
    from catalogs.remote.store import CACHE_KIND, folder_bytes

    if clear:
        source = f" from {public_url(url)}" if url else ""
        freed = clear_catalogs(url)
        print(f"Removed {size_text(freed)} of downloads{source}." if freed else f"There are no downloads{source}.")
        return
    if url:
        raise InputError("a URL goes with --clear", f"to remove it, run: indexer cache --clear {public_url(url)}")
    root = cache_folder(CACHE_KIND).parent
    print(f"The cache is in {root}; SKY_INDEXER_CACHE chooses another folder.")
    for kind, meaning in KINDS.items():
        print(f"  {kind:<10} {size_text(folder_bytes(root / kind)):>8}  {meaning}")
