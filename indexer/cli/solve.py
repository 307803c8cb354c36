"""`indexer solve` and `indexer demo`."""

import json
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from catalogs.base.budget import core_count
from catalogs.base.errors import InputError
from catalogs.base.wording import rounded
from indexer.cli.first_run import while_solving

if TYPE_CHECKING:
    from solver.output.files import FileOutcome

Pair = tuple[float, float] | None
_OBLONG = 0.01


def _described(outcome: "FileOutcome") -> str:
    result = outcome.result
    if not result:
        return f"{outcome.label}: not solved: {result}" + "".join(
            f"\n  wrote {path}" for path in outcome.written.values()
        )
    fitted = result.astrometry
    stars = " against SIMULATED stars" * result.simulated
    stretch = result.pixel_aspect**0.5
    width, height = (side * result.scale_arcsec_px / 60 for side in (fitted.width * stretch, fitted.height / stretch))
    size = f"{width:.3g} x {height:.3g} arcmin" if width < 120 else f"{width / 60:.3g} x {height / 60:.3g} deg"
    error = f" +- {rounded(result.uncertainty.centre_arcsec, 2)} arcsec" if result.uncertainty else ""
    model = f"{fitted.projection}-SIP of order {result.sip_order}" if result.sip_order else fitted.projection
    if result.keeps_header_distortion:
        model = "the header's distortion"
    lines = [
        f"{outcome.label}: solved{stars} in {sum(result.seconds.values()):.2f} s",
        f"centre  RA {result.ra_deg:.6f}, Dec {result.dec_deg:+.6f} deg{error}",
        f"frame   {result.scale_arcsec_px:.5g} arcsec/px ({size}), +y at {result.rotation_deg:.2f} deg east of north, "
        f"parity {result.parity:+d}",
    ]
    if abs(result.pixel_aspect - 1) > _OBLONG:
        lines.append(f"pixels  {result.pixel_aspect:.3f} times as wide as high")
    stars_fitted = f"{result.matches} stars over {result.coverage:.0%} of the frame"
    lines.append(f"fit     {model}, {stars_fitted}, RMS {rounded(result.rms_arcsec)} arcsec")
    if result.uncertainty:
        worst_px = result.uncertainty.corner_arcsec / result.scale_arcsec_px
        lines.append(f"error   {rounded(worst_px, 2)} px at the frame's worst point (1 sigma)")
    lines.append(f"match   log odds {result.log_odds:.0f}, tier {result.tier}")
    if result.header_offset_px is not None:
        lines.append(f"header  its WCS is confirmed, and lies {result.header_offset_px:.2f} px from this fit")
    if result.pointing_offset_arcsec is not None:
        lines.append(f"header  its pointing is {result.pointing_offset_arcsec:.3g} arcsec off")
    if result.moved_to:
        lines.append(f"stars   moved to epoch {result.moved_to:.2f}")
    return "\n  ".join([*lines, *(f"wrote   {path}" for path in outcome.written.values())])


def _print_all(outcomes: Iterable["FileOutcome"], as_json: bool, named: bool = False) -> None:
    """Print each outcome as it comes, and exit with the worst status. If `named`, notices say whose they are."""
    status = 0
    try:
        for outcome in outcomes:
            for notice in outcome.result.notices if outcome.result is not None else []:
                print(f"notice: {outcome.label + ': ' if outcome.part or named else ''}{notice}", file=sys.stderr)
            if outcome.error:
                print(f"error: {outcome.error}", file=sys.stderr)
            if as_json or outcome.result is not None:
                print(json.dumps(outcome.as_json()) if as_json else _described(outcome), flush=True)
            status = max(status, 2 if outcome.error else 0 if outcome.result else 1)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr, flush=True)
        os._exit(130)  # a thread that is decoding or compiling cannot be stopped, and every output is whole or absent
    raise typer.Exit(status)


def solve(
    files: Annotated[list[Path], typer.Argument(help="Pictures or source lists.")],
    index: Annotated[list[Path], typer.Option(help="An index folder, or Astrometry.net files. May be repeated.")],
    scale: Annotated[Pair, typer.Option(metavar="LOW HIGH", help="The scale, in arcsec per pixel.")] = None,
    fov: Annotated[Pair, typer.Option(metavar="LOW HIGH", help="The frame's width, in degrees.")] = None,
    near: Annotated[
        tuple[float, float, float] | None,
        typer.Option(metavar="RA DEC RADIUS", help="A circle that holds the centre, in degrees."),
    ] = None,
    size: Annotated[
        tuple[int, int] | None, typer.Option(metavar="WIDTH HEIGHT", help="A source list's frame, in pixels.")
    ] = None,
    origin: Annotated[
        int | None,
        typer.Option(min=0, max=1, help="The first pixel's centre in a source list. Default: by its columns, else 1."),
    ] = None,
    columns: Annotated[str | None, typer.Option(metavar="X,Y[,RANK]", help="A source list's columns.")] = None,
    hdu: Annotated[
        str | None, typer.Option(help="The FITS extension, by number or name; or all, for every detector.")
    ] = None,
    join: Annotated[bool, typer.Option("--join", help="Solve all the files as the detectors of one exposure.")] = False,
    plane: Annotated[int | None, typer.Option(min=0, help="The plane, page or frame of a picture, from 0.")] = None,
    detector: Annotated[
        str | None, typer.Option(metavar="[COLUMN=]VALUE", help="The detector or exposure of a source list, or all.")
    ] = None,
    pointing_error: Annotated[
        float | None, typer.Option(metavar="ARCSEC", help="How far off the header's WCS may be. A few stars then do.")
    ] = None,
    distortion: Annotated[
        str, typer.Option(metavar="auto|none|header|ORDER", help="Keep the header's distortion, or fit one.")
    ] = "auto",
    epoch: Annotated[float | None, typer.Option(help="The year to move stars to. Default: the header's date.")] = None,
    pixel_aspect: Annotated[
        float | None,
        typer.Option(metavar="RATIO", help="A pixel's width over its height. Default: by the header or the fit."),
    ] = None,
    timeout: Annotated[float, typer.Option(help="Seconds of search for each file.")] = 15.0,
    ignore_header: Annotated[bool, typer.Option("--ignore-header", help="Take no hints from the file.")] = False,
    refine: Annotated[bool, typer.Option(help="Re-match the whole frame, and fit distortion.")] = True,
    verify: Annotated[bool, typer.Option("--verify", help="Vet the file's own WCS instead of searching.")] = False,
    prior: Annotated[float, typer.Option(help="The prior odds of a hypothesis.")] = 1e-6,
    false_positive_cost: Annotated[
        float, typer.Option(help="The cost of a wrong answer; a right one is worth 1.")
    ] = 1999.0,
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path(),
    plot: Annotated[bool, typer.Option("--plot", help="Write <stem>.solved.png.")] = False,
    matches: Annotated[bool, typer.Option("--matches", help="Write <stem>.matches.csv.")] = False,
    copy: Annotated[bool, typer.Option("--copy", help="Write <stem>.solved.fits: the picture with its WCS.")] = False,
    head: Annotated[bool, typer.Option("--head", help="Write <stem>.head, with TPV distortion, for SWarp.")] = False,
    threads: Annotated[int | None, typer.Option(min=1, max=1024, help="Files at once. Default: all cores.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each detector.")] = False,
) -> None:
    """Find where images lie on the sky, and write <stem>.wcs for each.

    \b
    Examples:
      indexer solve photo.jpg --index indices/gaia_bright --plot
      indexer solve night/*.fits --index indices/deep --scale 1.2 1.3 --out solved --json
      indexer solve j8xi0xs0q_flc.fits --index indices/hst_gaia --hdu all --pointing-error 3 --copy
    """
    from solver.batch import FileTask, SolveOptions, read_options, solve_files
    from solver.settings import checked_distortion
    from solver.verify.decision import Decision

    solving = SolveOptions(
        scale_arcsec_px=scale,
        fov_deg=fov,
        near_deg=near,
        timeout_s=timeout,
        refine=refine,
        ignore_header=ignore_header,
        pointing_error_arcsec=pointing_error,
        distortion=checked_distortion(distortion),
        epoch=epoch,
        pixel_aspect=pixel_aspect,
    )
    every_detector = hdu.strip().lower() == "all" if hdu else join and not detector
    if every_detector and detector:
        raise InputError("--hdu all solves every detector", "leave out --detector")
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file", "give a folder")
    asked = {"wcs": True, "match_table": matches, "image": copy, "plot": plot, "head": head}
    task = FileTask(
        out,
        reading=read_options(columns, origin, hdu=hdu, size=size, plane=plane, detector=detector),
        solving=solving,
        verify=verify,
        outputs=[kind for kind in asked if asked[kind]],
        every_detector=every_detector,
        join=join,
    )
    decision = Decision(prior, false_positive=-false_positive_cost)
    with while_solving(threads, refine):
        _print_all(solve_files(files, index, task, threads or core_count(), decision), as_json, named=join)


def demo(
    index: Annotated[Path, typer.Option(help="The index to draw stars from, and to solve with.")] = Path(
        "indices/gaia_bright"
    ),
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("solved"),
) -> None:
    """Render a simulated photograph of catalog stars, and solve it blind.

    \b
    Example:
      indexer build gaia_bright && indexer demo
    """
    from indexer.demo import render_demo
    from solver.batch import FileTask, solve_files
    from solver.opening import open_index

    picture = out / "demo.png"
    with while_solving():
        truth = render_demo(open_index(index), picture)
        print(f"Rendered {picture}, a simulated picture of RA {truth.ra_deg:.6f}, Dec {truth.dec_deg:+.6f} deg.")
        _print_all(solve_files([picture], [index], FileTask(out, outputs=("wcs", "plot")), 1), as_json=False)
