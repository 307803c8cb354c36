"""What all the commands share: errors in their own terms, `--force`, and a help page with the rare options apart."""

import glob
import inspect
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, cast, get_args

import typer

from catalogs.base.errors import InputError
from catalogs.base.file_names import require_possible_name
from catalogs.base.files import PathLike
from catalogs.base.messages import Terms, worded
from indexer.cli.repeats import StrictCommand
from indexer.cli.terms import command_terms

RARE = "Rarely needed"  # the `rich_help_panel` of such an option
_FRAMES = "files"  # the argument whose patterns the command matches itself, since --watch does so again and again
Force = Annotated[bool, typer.Option("--force", help="Replace files that this command did not write for this input.")]
Indices = Annotated[
    list[Path] | None,
    typer.Option(
        help="An index, Astrometry.net files, or a folder of indices. May be repeated. "
        "Default: $SKY_INDEXER_INDEX, or else ./indices."
    ),
]


def new_app() -> typer.Typer:
    return typer.Typer(
        add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )


def terms_of(command: Any) -> Terms:
    return command_terms({flag for option in command.params for flag in (*option.opts, *option.secondary_opts)})


def _has_paths(annotation: object) -> bool:
    return annotation is Path or any(map(_has_paths, get_args(annotation)))


def _as_a_shell_gives(given: PathLike | Sequence[PathLike], expand_patterns: bool) -> Path | list[Path]:
    """Paths with `~` expanded, and patterns too where several are taken. The shells of Windows do neither."""
    if isinstance(given, str | os.PathLike):
        return _expanded(given)
    paths = list(map(_expanded, given))
    if not (expand_patterns and any(glob.has_magic(str(path)) for path in paths)):
        return paths
    from indexer.night.finding import path_matches

    return [match for path in paths for match in path_matches(path) or [path]]


def _expanded(given: PathLike) -> Path:
    path = Path(given if os.path.lexists(given) else os.path.expanduser(given))  # noqa: PTH111 - it raises nothing
    require_possible_name(path)
    return path


class Command(StrictCommand):
    def invoke(self, ctx: Any) -> Any:
        try:
            for name, parameter in inspect.signature(cast(Any, self.callback)).parameters.items():
                if _has_paths(parameter.annotation) and (given := ctx.params.get(name)):
                    ctx.params[name] = _as_a_shell_gives(given, name != _FRAMES)
            return super().invoke(ctx)
        except InputError as error:
            terms = terms_of(self)
            raise InputError(worded(error.problem, terms), worded(error.remedy, terms)) from error

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Give each `rich_help_panel` a section. Typer does so only in its boxed style of help."""
        sections: dict[str, list[tuple[str, str]]] = defaultdict(list, Arguments=[], Options=[])
        for parameter in self.get_params(ctx):
            usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
            if record := parameter.get_help_record(ctx):
                sections[getattr(parameter, "rich_help_panel", None) or usual].append(record)
        for title in sorted(sections, key=lambda title: title == RARE):
            if sections[title]:
                with formatter.section(title):
                    formatter.write_dl(sections[title])
