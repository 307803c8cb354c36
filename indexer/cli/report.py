"""indexer plot and indexer report."""

import json
from pathlib import Path
from typing import Annotated

import typer

from indexer.cli.command import Force

IndexPath = Annotated[
    Path, typer.Argument(metavar="DIR", help="An index folder, or an Astrometry.net index file or a folder of them.")
]
Out = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="The folder to write to. Default: DIR/report; for Astrometry.net files, ./NAME-report."
    ),
]


def plot(index: IndexPath, out: Out = None, force: Force = False) -> None:
    """Draw density maps of the catalog, the cut stars and the patterns: one PNG file for each tier.

    Examples:

        indexer plot indices/gaia_bright

        indexer plot /usr/share/astrometry --out maps
    """
    from indexer import report

    for path in report.plot(index, out, force=force):
        print(path)


def report(
    index: IndexPath,
    out: Out = None,
    force: Force = False,
    catalog: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="The catalog to cut test fields from, if it has moved. May be a URL."),
    ] = None,
) -> None:
    """Write a page that says what an index will solve and where it has holes. Prints the verdict and the page's path.

    Examples:

        indexer report indices/gaia_bright

        indexer report /usr/share/astrometry --out tycho-report
    """
    from indexer.report import write_report
    from indexer.report.folder import RECORD

    page = write_report(index, out, catalog=catalog, force=force)
    record = json.loads(page.with_name(RECORD).read_bytes())
    print(record["verdict"], *(f"- {finding['text']}" for finding in record["findings"]), page, sep="\n")
