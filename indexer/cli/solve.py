"""`indexer solve` and `indexer demo`."""

import gc
import sys
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from catalogs.base.messages import worded
from catalogs.base.positions import sexagesimal
from catalogs.base.wording import rounded
from indexer.cli.command import RARE, Command, Force, Indices, new_app
from indexer.cli.first_run import while_solving
from indexer.cli.plain_values import PlainCommand
from indexer.cli.printing import print_json, print_notices
from indexer.cli.solve_options import with_solve_options
from indexer.cli.stopping import stopping_on_signals
from indexer.cli.terms import flag_terms
from solver.options import SolveOptions

if TYPE_CHECKING:
    from solver.outcomes import FileOutcome

_OBLONG = 0.01
_FRAMES_PER_COLLECTION = 50  # The command seldom collects garbage by itself, and astropy leaves some for each header.


def _described(outcome: "FileOutcome") -> str:
    result = outcome.result
    assert result is not None
    if not result:
        lines = [f"{outcome.label}: not solved: {worded(result.reason, flag_terms)}"]
        parts = {"try": result.advice, "hints": result.hints_used, "search": result.detail}
        lines += [f"{name:8}{worded(text, flag_terms)}" for name, text in parts.items() if text]
        return "\n  ".join([*lines, *(f"wrote   {path}" for path in outcome.written.values())])
    fitted = result.astrometry
    stars = " against SIMULATED stars" * result.simulated
    width, height = result.width_deg, result.height_deg
    size = f"{60 * width:.3g} x {60 * height:.3g} arcmin" if width < 2 else f"{width:.3g} x {height:.3g} deg"
    error = f" +- {rounded(result.uncertainty.centre_arcsec, 2)} arcsec" if result.uncertainty else ""
    model = f"{fitted.projection}-SIP of order {result.sip_order}" if result.sip_order else fitted.projection
    if result.keeps_header_distortion:
        model = "the header's distortion"
    lines = [
        f"{outcome.label}: solved{stars} in {sum(result.seconds.values()):.2f} s",
        f"centre  RA {result.ra_deg:.6f}, Dec {result.dec_deg:+.6f} deg{error}",
        "        RA {}, Dec {}".format(*sexagesimal(result.ra_deg, result.dec_deg)),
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
    if outcome.objects is not None:
        names = ", ".join(it.label for it in outcome.objects)
        lines.append(f"objects {names or 'none that the catalogs name'}")
    return "\n  ".join([*lines, *(f"wrote   {path}" for path in outcome.written.values())])


def _print_all(outcomes: Iterable["FileOutcome"], as_json: bool) -> None:
    """Print each outcome as it comes and then their count, and exit with the worst status."""
    from indexer.night.counting import OutcomeCount

    count = OutcomeCount()
    for number, outcome in enumerate(outcomes, 1):
        if number % _FRAMES_PER_COLLECTION == 0:
            gc.collect(1)
        count.add(outcome)
        print_notices(outcome.notices, f"notice: {outcome.label}")
        print_notices([outcome.error] if outcome.error else [], "error")
        if as_json:
            print_json(outcome.as_json())
        elif outcome.result is not None:
            print(_described(outcome), flush=True)
        elif outcome.passed_over:
            print(f"{outcome.label}: passed over: {outcome.passed_over}", flush=True)
        if outcome.removed:
            print_notices([f"removed what no longer holds for {outcome.file}: {', '.join(map(str, outcome.removed))}"])
    print(count, file=sys.stderr, flush=True)
    raise typer.Exit(count.exit_status)


@with_solve_options
def solve(
    files: Annotated[
        list[Path],
        typer.Argument(readable=False, help="Pictures, source lists, folders of them, or patterns such as '*.fits'."),
    ],
    index: Indices = None,
    *,
    options: SolveOptions,
    join: Annotated[bool, typer.Option("--join", help="Solve all the files as the detectors of one exposure.")] = False,
    prior: Annotated[float, typer.Option(help="The prior odds of a hypothesis.", rich_help_panel=RARE)] = 1e-6,
    false_positive_cost: Annotated[
        float, typer.Option(help="The cost of a wrong answer; a right one is worth 1.", rich_help_panel=RARE)
    ] = 1999.0,
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path(),
    force: Force = False,
    update: Annotated[
        bool, typer.Option("--update", help="Write the WCS into each FITS file's own header. `restore` undoes it.")
    ] = False,
    skip_solved: Annotated[
        bool, typer.Option("--skip-solved", help="Pass over the files that an earlier run has solved.")
    ] = False,
    watch: Annotated[
        bool, typer.Option("--watch", help="Go on with each new file when it is complete, until Ctrl-C.")
    ] = False,
    calibration_frames: Annotated[
        bool, typer.Option("--calibration-frames", help="Solve darks, flats and biases too.", rich_help_panel=RARE)
    ] = False,
    annotate: Annotated[
        bool, typer.Option("--annotate", help="List the objects in the frame, and name them in <stem>.annotated.png.")
    ] = False,
    objects: Annotated[
        Path | None, typer.Option(help="Annotate with this table too: name, ra, dec and perhaps radius.")
    ] = None,
    plot: Annotated[bool, typer.Option("--plot", help="Write <stem>.solved.png, or <stem>.failed.png.")] = False,
    matches: Annotated[bool, typer.Option("--matches", help="Write <stem>.matches.csv.")] = False,
    copy: Annotated[bool, typer.Option("--copy", help="Write <stem>.solved.fits: the picture with its WCS.")] = False,
    sources: Annotated[
        bool, typer.Option("--sources", help="Write <stem>.sources.parquet: every source, as a catalog to build from.")
    ] = False,
    head: Annotated[
        bool, typer.Option("--head", help="Write <stem>.head, with TPV distortion, for SWarp.", rich_help_panel=RARE)
    ] = False,
    summary: Annotated[
        Path | None,
        typer.Option(
            help="Write a row for each input to a table (.csv, .tsv, .ecsv, .fits, .parquet) or a page (.html)."
        ),
    ] = None,
    threads: Annotated[
        int | None, typer.Option(min=1, max=1024, help="Files at once. Default: all cores.", rich_help_panel=RARE)
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each detector.")] = False,
) -> None:
    """Find where images lie on the sky, and write <stem>.wcs for each.

    \b
    Examples:
      indexer solve photo.jpg --index indices/gaia_bright --annotate
      indexer solve night --update --skip-solved --watch --summary night.html
      indexer solve night/*.fits --index indices/deep --scale 1.2 1.3 --out solved --json
      indexer solve j8xi0xs0q_flc.fits --index indices/hst_gaia --hdu all --pointing-error 3 --copy
      indexer solve deep.fits --index indices/gaia_deep --sources
    """
    from indexer.night.solving import default_outputs, night_outcomes, own_objects
    from solver.batch import BatchTask
    from solver.verify.decision import Decision

    asked = {"match_table": matches, "image": copy, "plot": plot, "head": head, "sources": sources}
    asked["annotated"] = annotate or objects is not None
    own = own_objects(objects, lambda text: print_notices([text]))
    kinds = [*default_outputs(out, update), *(kind for kind in asked if asked[kind])]
    task = BatchTask(options, out, kinds, join, force, update, skip_solved, calibration_frames, watch, own)
    with stopping_on_signals() as is_stopped, while_solving(threads, options.refine):
        outcomes = night_outcomes(
            files,
            index,
            task,
            summary=summary,
            threads=threads,
            decision=Decision(prior, false_positive=-false_positive_cost),
            is_stopped=is_stopped,
            complain=lambda text: print_notices([text]),
            terms=flag_terms,
        )
        with closing(outcomes):
            _print_all(outcomes, as_json)


class _SolveCommand(Command, PlainCommand):
    """Repeated options are refused before any value is converted."""


solve_app = new_app()  # `indexer solve` alone, which starts sooner without the other commands
solve_app.command(cls=_SolveCommand)(solve)


def demo(
    index: Annotated[Path, typer.Option(help="The index to draw stars from, and to solve with.")] = Path(
        "indices/gaia_bright"
    ),
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("solved"),
    force: Force = False,
) -> None:
    """Render a simulated photograph of catalog stars, and solve it blind.

    \b
    Example:
      indexer build gaia_bright && indexer demo
    """
    from indexer.demo import render_demo
    from solver.batch import BatchTask, solve_batch
    from solver.opening import open_index

    picture = out / "demo.png"
    with while_solving():
        truth = render_demo(open_index(index), picture, force)
        print(f"Rendered {picture}, a simulated picture of RA {truth.ra_deg:.6f}, Dec {truth.dec_deg:+.6f} deg.")
        task = BatchTask(SolveOptions(), out, ("wcs", "plot"), force=force)
        with stopping_on_signals() as is_stopped:
            _print_all(solve_batch([picture], [index], task, threads=1, is_stopped=is_stopped), as_json=False)
