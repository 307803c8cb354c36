"""The options that describe a camera's sources, which `evaluate` and `tune` share."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import TYPE_CHECKING, Annotated, Any

import typer

from indexer.cli.command import RARE

if TYPE_CHECKING:
    from indexer.evaluation import Degradation

Fov = Annotated[tuple[float, float], typer.Option(metavar="WIDTH HEIGHT", help="The field, in degrees.")]
Pixels = Annotated[int, typer.Option(help="Along the frame's longer side.", rich_help_panel=RARE)]
Noise = Annotated[
    float | None, typer.Option(help="Position error in pixels. Typical and harsh: 0.3.", rich_help_panel=RARE)
]
Strays = Annotated[
    float | None,
    typer.Option(help="Share of stars with five times that. Typical: 0; harsh: 0.1.", rich_help_panel=RARE),
]
Missing = Annotated[
    float | None,
    typer.Option(help="Share of stars that go undetected. Typical: 0.1; harsh: 0.15.", rich_help_panel=RARE),
]
Spurious = Annotated[
    float | None, typer.Option(help="Share of sources that are false. Typical: 0.1; harsh: 0.2.", rich_help_panel=RARE)
]
Scatter = Annotated[
    float | None,
    typer.Option(help="Magnitudes of scatter between bands. Typical: 0.5; harsh: 1.", rich_help_panel=RARE),
]
LimitMag = Annotated[
    float | None, typer.Option(help="The faintest source. Typical: the 50th star of the median field.")
]
Sources = Annotated[
    int | None,
    typer.Option(help="The most sources in a field, of any magnitude unless --limit-mag is given. Harsh: 100."),
]
PastCatalog = Annotated[
    bool | None,
    typer.Option(
        "--past-catalog/--within-catalog",
        help="Whether stars too faint for the catalog are seen. Only harsh: yes.",
        rich_help_panel=RARE,
    ),
]
Distortion = Annotated[
    float | None, typer.Option(help="Radial shift at a corner: 0.01 is 1% of barrel. Default: 0.", rich_help_panel=RARE)
]
Clean = Annotated[bool, typer.Option("--clean", help="No degradation but what the options give.", rich_help_panel=RARE)]
Harsh = Annotated[bool, typer.Option("--harsh/--typical", help="Start from a harsh real frame, or a typical one.")]
ScaleHint = Annotated[bool, typer.Option(help="Tell the solver the scale, to 1.25%.")]


def _degradation(
    *,
    harsh: Harsh,
    clean: Clean = False,
    noise: Noise = None,
    strays: Strays = None,
    missing: Missing = None,
    spurious: Spurious = None,
    scatter: Scatter = None,
    limit_mag: LimitMag = None,
    sources: Sources = None,
    past_catalog: PastCatalog = None,
    distortion: Distortion = None,
) -> "Degradation":
    from indexer.evaluation import CLEAN, HARSH, REALISTIC

    changes: dict[str, Any] = {
        "noise_px": noise,
        "strays": strays,
        "missing": missing,
        "spurious": spurious,
        "scatter_mag": scatter,
        "limit_mag": limit_mag,
        "sources": sources,
        "past_catalog": past_catalog,
        "distortion": distortion,
    }
    start = CLEAN if clean else HARSH if harsh else REALISTIC
    return replace(start, **{field: value for field, value in changes.items() if value is not None})


def with_degradation(harsh: bool) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the options of `_degradation` in place of its parameter `degradation`. `harsh` is the default."""
    options = inspect.signature(partial(_degradation, harsh=harsh)).parameters

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def run(**values: Any) -> None:
            chosen = {name: values.pop(name) for name in options}
            command(**values, degradation=_degradation(**chosen))

        parameters: list[inspect.Parameter] = []
        for parameter in inspect.signature(command).parameters.values():
            parameters += options.values() if parameter.name == "degradation" else [parameter]
        # Typer reads both of these.
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate
