"""The options that describe a camera's sources, which `evaluate` and `tune` share."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from indexer.evaluation import Degradation

Fov = Annotated[tuple[float, float], typer.Option(metavar="WIDTH HEIGHT", help="The field, in degrees.")]
Pixels = Annotated[int, typer.Option(help="Along the frame's longer side.")]
Noise = Annotated[float | None, typer.Option(help="Position error in pixels. Typical and harsh: 0.3.")]
Strays = Annotated[float | None, typer.Option(help="Share of stars with five times that. Typical: 0; harsh: 0.1.")]
Missing = Annotated[float | None, typer.Option(help="Share of stars that go undetected. Typical: 0.1; harsh: 0.15.")]
Spurious = Annotated[float | None, typer.Option(help="Share of sources that are false. Typical: 0.1; harsh: 0.2.")]
Scatter = Annotated[float | None, typer.Option(help="Magnitudes of scatter between bands. Typical: 0.5; harsh: 1.")]
LimitMag = Annotated[float | None, typer.Option(help="The faintest source. Default: no limit.")]
Sources = Annotated[int | None, typer.Option(help="The most sources in a field. Typical: 300; harsh: 100.")]
PastCatalog = Annotated[
    bool | None,
    typer.Option(
        "--past-catalog/--within-catalog", help="Whether stars too faint for the catalog are seen. Only harsh: yes."
    ),
]
Distortion = Annotated[float | None, typer.Option(help="Radial shift at a corner: 0.01 is 1% of barrel. Default: 0.")]
Clean = Annotated[bool, typer.Option("--clean", help="No degradation but what the options give.")]
Harsh = Annotated[bool, typer.Option("--harsh/--typical", help="Start from a harsh real frame, or a typical one.")]
ScaleHint = Annotated[bool, typer.Option(help="Tell the solver the scale, to 1.25%.")]
_FIELDS = {
    "noise": "noise_px",
    "strays": "strays",
    "missing": "missing",
    "spurious": "spurious",
    "scatter": "scatter_mag",
    "limit_mag": "limit_mag",
    "sources": "sources",
    "past_catalog": "past_catalog",
    "distortion": "distortion",
}


def degradation_of(options: dict[str, Any]) -> "Degradation":
    """From a command's parsed options."""
    from dataclasses import replace

    from indexer.evaluation import CLEAN, HARSH, REALISTIC

    start = CLEAN if options["clean"] else HARSH if options["harsh"] else REALISTIC
    return replace(start, **{field: options[name] for name, field in _FIELDS.items() if options[name] is not None})
