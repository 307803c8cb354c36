"""`indexer build`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from indexer.cli.bars import Bars


def build(
    recipe: Annotated[str, typer.Argument(help="A YAML file, or the name of a shipped recipe.")],
    catalog: Annotated[Path | None, typer.Option(help="A file, folder or glob in place of the recipe's path.")] = None,
    out: Annotated[Path | None, typer.Option(help="The index folder. Default: indices/<name>.")] = None,
    threads: Annotated[int | None, typer.Option(help="Default: all cores.")] = None,
    memory: Annotated[str | None, typer.Option(help="The most to use, mapped files aside. Default: 4GB.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="A dask scheduler's address, or 'local'.")] = None,
    report: Annotated[bool, typer.Option(help="Draw the density maps and the report.")] = True,
) -> None:
    """Build an index from a recipe. An interrupted build resumes when it is run again.

    \b
    Examples:
      indexer build gaia_bright
      indexer build recipes/sdss_4-5.6arcmin.yaml --catalog /data/usnob --memory 8GB
    """
    from indexer import builder
    from indexer.cli.summary import summary

    with Bars() as bars:
        index = builder.build(
            recipe,
            out,
            catalog=catalog,
            threads=threads,
            memory=memory,
            scheduler=scheduler,
            report=report,
            progress=bars,
        )
    for notice in (index.manifest["ledger"] or {})["notices"]:
        print(f"notice: {notice}", file=sys.stderr)
    if empty := [tier.label for tier in index.tiers if not tier.patterns]:
        print(f"notice: the catalog is too shallow or too small for {', '.join(empty)}", file=sys.stderr)
    shown = out or Path(os.path.relpath(index.path))
    print(f"{summary(index.manifest)}\n\nIndex:  {shown}")
    if (page := shown / "report" / "index.html").exists():
        print(f"Report: {page}")
