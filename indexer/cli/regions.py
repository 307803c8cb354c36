"""The options that choose a part of the sky. Each may be repeated, and all that are given count."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from catalogs.regions.region import Region

Cone = Annotated[list[float] | None, typer.Option(metavar="RA DEC R", help="A cone, in degrees. May be repeated.")]
Box = Annotated[
    list[float] | None,
    typer.Option(metavar="RA0 RA1 DEC0 DEC1", help="A box, in degrees; RA 350 10 crosses zero. May be repeated."),
]
Moc = Annotated[list[str] | None, typer.Option(metavar="FILE", help="A Multi-Order Coverage map. May be repeated.")]


def region_of(cone: Cone, box: Box = None, moc: Moc = None) -> "Region | None":
    """All the sky that the three options give."""
    from catalogs.regions.region import Region, as_region

    given = [*_grouped(cone or [], 3), *_grouped(box or [], 4), *({"moc": path} for path in moc or [])]
    shapes = tuple(dict.fromkeys(map(as_region, given)))
    return Region(union=shapes) if len(shapes) > 1 else next(iter(shapes), None)


def _grouped(numbers: list[float], size: int) -> list[list[float]]:
    return [numbers[at : at + size] for at in range(0, len(numbers), size)]
