"""indexer export."""

import sys
from itertools import groupby
from pathlib import Path
from typing import Annotated

import typer

from indexer.cli.bars import Bars
from indexer.cli.command import RARE, Force


def export(
    index: Annotated[Path, typer.Argument(metavar="DIR", help="An index folder.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write the files into.")],
    force: Force = False,
    memory: Annotated[str | None, typer.Option(metavar="SIZE", help="A memory limit. Default: 4GB.")] = None,
    threads: Annotated[int | None, typer.Option(metavar="N", help="Default: all cores.")] = None,
    tile_nside: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Split every tier into 12 N² sky tiles; 0 for none. Default: only large tiers.",
            rich_help_panel=RARE,
        ),
    ] = None,
    margin: Annotated[
        float | None,
        typer.Option(
            metavar="DEGREES",
            help="A tile also holds the stars this near. Default: up to ten patterns.",
            rich_help_panel=RARE,
        ),
    ] = None,
    index_id: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="The first tier's INDEXID. Default: from the index's name.", rich_help_panel=RARE
        ),
    ] = None,
) -> None:
    """Write an index as Astrometry.net index files, and print the lines to add to astrometry.cfg.

    \b
    Example:
      indexer export indices/gaia_bright --out astrometry > gaia.cfg
      solve-field --config gaia.cfg photo.jpg
    """
    from catalogs.base.wording import size_text
    from indexer import exporting
    from solver.index.reader import tier_label

    with Bars() as bars:
        result = exporting.export(
            index,
            out,
            memory=memory,
            threads=threads,
            tile_nside=tile_nside,
            margin_deg=margin,
            index_id=index_id,
            progress=bars,
            force=force,
        )
    if result.simulated:
        print("# THE STARS OF THESE FILES ARE SIMULATED.")
    for number, group in groupby(result.files, lambda file: file.index_id):
        files = list(group)
        first, patterns = files[0], sum(file.patterns for file in files)
        tiles = f" and {len(files) - 1} more tiles of nside {first.tile_nside}" if len(files) > 1 else ""
        print(
            f"# {first.path.name}{tiles}: {tier_label(first.diameter_arcmin)}, INDEXID {number}, "
            f"{patterns:,} patterns, {size_text(sum(file.bytes for file in files))}"
        )
    print("\n".join(result.config_lines), flush=True)
    print("Add these lines to astrometry.cfg, or save them as a file for solve-field --config.", file=sys.stderr)
