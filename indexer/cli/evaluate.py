"""`indexer evaluate`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from indexer.cli import camera
from indexer.cli.bars import Bars
from indexer.cli.command import RARE, Force
from indexer.cli.printing import print_json, print_notices

if TYPE_CHECKING:
    from indexer.evaluation import Degradation


@camera.with_degradation(harsh=False)
def evaluate(
    indices: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="An index folder, or Astrometry.net index files. Several are compared."),
    ],
    *,
    fov: camera.Fov,
    fields: Annotated[int, typer.Option(help="How many to cut and solve.")] = 500,
    catalog: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="Cut from this catalog, or gaia-bright. Default: the index's own."),
    ] = None,
    seed: Annotated[int, typer.Option(help="Chooses the fields and their noise.", rich_help_panel=RARE)] = 0,
    pixels: camera.Pixels = 2048,
    degradation: "Degradation",
    hints: camera.ScaleHint = True,
    near: Annotated[
        float | None,
        typer.Option(metavar="RADIUS", help="Tell it the position too, to within these degrees.", rich_help_panel=RARE),
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="Of work for each field, not of the clock.", rich_help_panel=RARE)
    ] = 1.0,
    refine: Annotated[
        bool, typer.Option(help="Refine each match, as `indexer solve` does.", rich_help_panel=RARE)
    ] = True,
    threads: Annotated[int | None, typer.Option(help="Default: all cores.", rich_help_panel=RARE)] = None,
    out: Annotated[Path | None, typer.Option(help="Draw a sky map of the failures: a .png file, or a folder.")] = None,
    force: Force = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Forecast an index's solve rate: cut random fields from a catalog, degrade them, and solve them.

    Give your camera's depth with --limit-mag or --sources. Without those, the forecast is for a short exposure, and a
    table gives the rate at other depths.

    \b
    Examples:
      indexer evaluate indices/gaia_bright --fov 3 2
      indexer evaluate indices/gaia_bright --fov 12 9 --limit-mag 6 --no-hints --out failures.png
      indexer evaluate /usr/share/astrometry --fov 3.5 3.5 --catalog gaia-bright --json
      indexer evaluate indices/lean indices/full /usr/share/astrometry --fov 3.5 2.5 --harsh
    """
    from indexer.evaluation.trials import compare

    if out:
        from indexer.evaluation.failure_map import draw_failures, map_files

        maps = map_files(indices, out, force)
    with Bars() as bars:
        compared = compare(
            indices,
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
    print_notices(compared.notices)
    result = compared if indices[1:] else compared.evaluations[0]
    if as_json:
        print_json(result.as_json())
    else:
        print(result)
    if out:
        for each, file in zip(compared.evaluations, maps, strict=True):
            print(f"Map: {draw_failures(each, file)}", file=sys.stderr)
