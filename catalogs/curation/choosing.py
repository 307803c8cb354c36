"""Choose among the columns that could hold the position or the id, by their names and by their first rows."""

import re
from contextlib import suppress

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Setting
from catalogs.curation.frames import column_frame, header_frame
from catalogs.curation.naming import PositionPair, how_to_name, position_pairs, usual_columns
from catalogs.surveys.profile import Profile
from catalogs.tables import Table

_LEAST_DISTINCT_SHARE = 0.5  # of the cells of an id; of a position, compared with the best other one
_ROWS_TO_JUDGE = 4
_MOST_LISTED = 6
# How a join renames a column that both tables have. IRSA's ra_01 is always the uploaded one.
_RENAMED = r"_?[1-9]|_(x|y|left|right)"
_XMATCH_COLUMN = "angDist"  # CDS XMatch writes it, then the uploaded columns, and then the survey's


def _distinct_cells(table: Table, name: str) -> tuple[int, int]:
    """Among the first rows of a column: how many different values there are, and how many rows."""
    cells = table.first_cells(name).tolist()
    return len(set(cells) - {""}), len(cells)


def _is_modern(table: Table, pair: PositionPair) -> bool:
    with suppress(InputError):
        frame = column_frame(table.column(pair.lon)) or header_frame(table)
        return frame is None or (frame.is_equatorial and frame.equinox in ("", "J2000"))
    return False


def _listed(pairs: list[PositionPair]) -> str:
    return "; ".join(map(str, pairs[:_MOST_LISTED])) + "; and more" * (len(pairs) > _MOST_LISTED)


def _setting_for(pair: PositionPair) -> Setting:
    return Setting("columns", {"ra": pair.lon, "dec": pair.lat})


def _equally_likely(table: Table, pairs: list[PositionPair]) -> InputError:
    return InputError(
        f"{table.path} has more than one pair of columns that could be the position: {_listed(pairs)}",
        Message("choose with {}", _setting_for(pairs[0])),
    )


def survey_positions(table: Table, profile: Profile) -> PositionPair | None:
    """The survey's own pair in a table that has several, as a crossmatch does; None if that does not arise.

    Raises `InputError` if more than one could be the survey's.
    """
    pairs = {pair.lon: pair for pair in position_pairs(table) if pair.is_equatorial}
    if len(pairs) < 2:
        return None
    survey = re.escape(profile.name)
    labelled = [name for name in pairs if re.fullmatch(f"(?i){survey}_ra|ra_{survey}", name)]
    names = {column.name.lower() for column in table.columns}
    archive = next((it for it in profile.own_positions if names & set(map(str.lower, it.beside))), None)
    spelled = [name for name in dict.fromkeys(map(table.find, archive.ra if archive else ())) if name in pairs]
    own = labelled or [name for name in spelled if not profile.epoch_of(name)] or spelled
    renamed = [name for name in pairs for stem in own if re.fullmatch(f"(?i){re.escape(stem)}({_RENAMED})", name)]
    rivals = [pairs[column.name] for column in table.columns if column.name in (*own, *renamed)]
    if len(rivals) > 1 and not table.find(_XMATCH_COLUMN):
        raise _equally_likely(table, rivals)
    return rivals[-1] if rivals else None


def chosen_positions(table: Table) -> PositionPair | None:
    """The likeliest pair, with a notice if there are others. Raises `InputError` if two are equally likely.

    A pair that is mostly blank, or the same in many rows as a telescope's pointing is, yields to one that is not. Then
    usual names come first, and among those, positions that need no conversion.
    """
    found = position_pairs(table)
    rivals = [pair for pair in found if pair.is_equatorial] or found
    if not rivals:
        return None
    pairs = rivals
    if len(rivals) > 1:
        distinct = [_distinct_cells(table, pair.lon)[0] for pair in rivals]
        pairs = [
            pair for pair, count in zip(rivals, distinct, strict=True) if count >= _LEAST_DISTINCT_SHARE * max(distinct)
        ]
    scores = {pair: (not pair.is_usual, not _is_modern(table, pair), pair.rank) for pair in pairs}
    best, *tied = (pair for pair in pairs if scores[pair] == min(scores.values()))
    if tied:
        raise _equally_likely(table, [best, *tied])
    if others := [pair for pair in rivals if pair != best]:
        choice = f"has several pairs of positions: {best} are used, and not {_listed(others)}"
        table.notice(Message("{}; for others, give {}", choice, _setting_for(others[0])))
    elif best.is_equatorial and not best.is_usual:
        table.notice(f"has positions only in {best}, so those are used")
    return best


def chosen_id(table: Table) -> str | None:
    """The likeliest column of ids that is not mostly blank or repeated."""
    for name in dict.fromkeys(usual_columns(table, "id")):
        distinct, rows = _distinct_cells(table, name)
        if rows < _ROWS_TO_JUDGE or distinct >= _LEAST_DISTINCT_SHARE * rows:
            return name
        found = f"has only {distinct:,} different values of {name} in its first {rows:,} rows"
        table.notice(Message("{}, so that is not used as the id; {}", found, how_to_name("id")))
    return None
