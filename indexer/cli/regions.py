"""The options that choose a part of the sky."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from catalogs.regions.region import Region

Cone = Annotated[tuple[float, float, float] | None, typer.Option(metavar="RA DEC R", help="A cone, in degrees.")]
Box = Annotated[
    tuple[float, float, float, float] | None,
    typer.Option(metavar="RA0 RA1 DEC0 DEC1", help="A box, in degrees; RA 350 10 crosses zero."),
]
Moc = Annotated[str | None, typer.Option(metavar="FILE", help="A Multi-Order Coverage map.")]


def region_of(cone: Cone, box: Box, moc: Moc) -> "Region | None":
    """The region that one of the three options gives."""
    from catalogs.base.validating import validated
    from catalogs.regions.region import Region

    if cone is None and box is None and moc is None:
        return None
    as_cone = dict(zip(("ra", "dec", "radius_deg"), cone, strict=True)) if cone else None
    return validated(Region, cone=as_cone, box={"ra": box[:2], "dec": box[2:]} if box else None, moc=moc)
