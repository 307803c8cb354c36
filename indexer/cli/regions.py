"""The options that choose a part of the sky. Each may be repeated, and all that are given count."""

from typing import TYPE_CHECKING, Annotated

import typer

from indexer.cli.command import RARE

if TYPE_CHECKING:
    from catalogs.regions.region import Region

Cone = Annotated[list[float] | None, typer.Option(metavar="RA DEC R", help="A cone, in degrees. May be repeated.")]
Box = Annotated[
    list[float] | None,
    typer.Option(metavar="RA0 RA1 DEC0 DEC1", help="A box, in degrees; RA 350 10 crosses zero. May be repeated."),
]
Moc = Annotated[
    list[str] | None,
    typer.Option(metavar="FILE", help="A Multi-Order Coverage map. May be repeated.", rich_help_panel=RARE),
]


def region_of(cone: Cone, box: Box, moc: Moc) -> "Region | None":
    """All the sky that the three options give."""
    from catalogs.regions.region import union_of

    return union_of(cone or (), box or (), moc or ())
