"""`indexer evaluate`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from indexer.cli.bars import Bars


def evaluate(
    index: Annotated[Path, typer.Argument(metavar="DIR", help="An index folder, or Astrometry.net index files.")],
    fov: Annotated[tuple[float, float], typer.Option(metavar="WIDTH HEIGHT", help="The field, in degrees.")],
    fields: Annotated[int, typer.Option(help="How many to cut and solve.")] = 500,
    catalog: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="Cut from this catalog, or gaia-bright. Default: the index's own."),
    ] = None,
    seed: Annotated[int, typer.Option(help="Chooses the fields and their noise.")] = 0,
    pixels: Annotated[int, typer.Option(help="Along the frame's longer side.")] = 2048,
    noise: Annotated[float | None, typer.Option(help="Position error in pixels. Default: 0.3.")] = None,
    missing: Annotated[float | None, typer.Option(help="Share of stars that go undetected. Default: 0.1.")] = None,
    spurious: Annotated[float | None, typer.Option(help="Share of sources that are false. Default: 0.1.")] = None,
    scatter: Annotated[float | None, typer.Option(help="Magnitudes of scatter between bands. Default: 0.5.")] = None,
    limit_mag: Annotated[float | None, typer.Option(help="The faintest source. Default: the catalog's.")] = None,
    sources: Annotated[int | None, typer.Option(help="The most sources in a field. Default: 300.")] = None,
    distortion: Annotated[
        float | None, typer.Option(help="Radial shift at a corner: 0.01 is 1% of barrel. Default: 0.")
    ] = None,
    clean: Annotated[bool, typer.Option("--clean", help="No degradation but what the options give.")] = False,
    hints: Annotated[bool, typer.Option(help="Tell the solver the scale, to 1.25%.")] = True,
    near: Annotated[
        float | None, typer.Option(metavar="RADIUS", help="Tell it the position too, to within these degrees.")
    ] = None,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="For each field.")] = 1.0,
    refine: Annotated[bool, typer.Option(help="Refine each match, as `indexer solve` does.")] = True,
    threads: Annotated[int | None, typer.Option(help="Default: all cores.")] = None,
    out: Annotated[Path | None, typer.Option(help="Draw a sky map of the failures: a .png file, or a folder.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Forecast an index's solve rate: cut random fields from a catalog, degrade them, and solve them.

    \b
    Examples:
      indexer evaluate indices/gaia_bright --fov 3 2
      indexer evaluate indices/gaia_bright --fov 12 9 --limit-mag 6 --no-hints --out failures.png
      indexer evaluate /usr/share/astrometry --fov 3.5 3.5 --catalog gaia-bright --json
    """
    from dataclasses import replace

    from indexer import evaluation

    given: dict[str, Any] = {
        "noise_px": noise,
        "missing": missing,
        "spurious": spurious,
        "scatter_mag": scatter,
        "limit_mag": limit_mag,
        "sources": sources,
        "distortion": distortion,
    }
    changes = {name: value for name, value in given.items() if value is not None}
    degradation = replace(evaluation.CLEAN if clean else evaluation.REALISTIC, **changes)
    if out:
        from indexer.evaluation.failure_map import draw_failures, map_path

        out = map_path(out)
    with Bars() as bars:
        result = evaluation.evaluate(
            index,
            fov,
            fields,
            catalog=catalog,
            degradation=degradation,
            seed=seed,
            pixels=pixels,
            scale_hint=hints,
            near_hint_deg=near,
            timeout_s=timeout,
            refine=refine,
            threads=threads,
            progress=bars,
        )
    for notice in result.notices:
        print(f"notice: {notice}", file=sys.stderr)
    print(json.dumps(result.as_json()) if as_json else result)
    if out:
        print(f"Map: {draw_failures(result, out)}", file=sys.stderr)
