"""Write the ADQL that asks a survey's archive for one piece of sky."""

import re

from catalogs.base.errors import InputError
from catalogs.expressions.syntax import Expression, parse
from catalogs.fetching.pieces import Piece
from catalogs.fetching.reserved import RESERVED_WORDS
from catalogs.surveys.profile import Profile

# These margins exceed what printing the numbers rounds away.
_MARGIN_DEG = 1e-5
_MARGIN_MAG = 0.001


class ArchiveQuery:
    """ADQL for the pieces of one survey."""

    def __init__(self, profile: Profile, band: str, faintest_mag: float | None) -> None:
        archive = profile.required_archive()
        if not re.fullmatch(r'(\w+|"[^"]+")(\.(\w+|"[^"]+"))*', archive.table, re.ASCII):
            raise InputError(f"survey {profile.name}: {archive.table!r} is not a table's name; put it in double quotes")
        self._profile = profile
        self._archive = archive
        self._ra = self._column("ra")
        self._dec = self._column("dec")
        if self._ra is None or self._dec is None:
            raise InputError(f"survey {profile.name}: list the columns of ra and dec under archive.columns")
        self._bright_enough = "" if faintest_mag is None else self._magnitude_condition(band, faintest_mag)

    def adql(self, piece: Piece) -> str:
        """The cone lets the service use its spatial index; the box makes the pieces fit exactly."""
        ra, dec, radius = piece.bounding_cone()
        return (
            f"SELECT {', '.join(map(self._quoted, self._archive.columns))} FROM {self._archive.table} "
            f"WHERE 1 = CONTAINS(POINT('ICRS', {self._ra}, {self._dec}), "
            f"CIRCLE('ICRS', {ra:.9f}, {dec:.9f}, {radius + _MARGIN_DEG:.9f})) "
            f"AND {self._ra} >= {piece.west:.12f} AND {self._ra} < {piece.east:.12f} "
            f"AND {self._dec} >= {piece.south:.12f} AND {self._dec} < {piece.north:.12f}{self._bright_enough}"
        )

    def _quoted(self, name: str) -> str:
        """A quoted name must match by case, which a profile may have wrong. So a name is bare wherever it can be."""
        is_regular = re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name.lower() not in RESERVED_WORDS
        has_twin = any(other != name and other.lower() == name.lower() for other in self._archive.columns)
        if is_regular and not has_twin and name not in self._archive.exact_case:
            return name
        return '"' + name.replace('"', '""') + '"'

    def _column(self, field: str) -> str | None:
        columns = self._archive.columns
        own = {name.lower(): name for name in columns}
        for spelling in self._profile.columns.get(field, ()):
            if spelling.lower() in own:
                return self._quoted(spelling if spelling in columns else own[spelling.lower()])
        return None

    def _magnitude_condition(self, band: str, faintest_mag: float) -> str:
        """A condition that every star of the band passes if it is bright enough, whichever fallback ranks it."""
        tests: list[str] = []
        preferred: list[str] = []
        for tree in map(parse, self._profile.bands[band]):
            columns = [name for name in map(self._column, tree.columns()) if name]
            if len(columns) < len(tree.columns()):
                continue
            if (shift := _shift(tree)) is None:
                return ""
            test = " OR ".join(f"{name} <= {faintest_mag - shift + _MARGIN_MAG:.3f}" for name in columns)
            tests.append(f"(({' OR '.join(preferred)}) AND ({test}))" if preferred else test)
            preferred = preferred or [f"{name} IS NULL" for name in columns]
        return f" AND ({' OR '.join(tests)})" if tests else ""


def _shift(tree: Expression) -> float | None:
    """What an expression adds to the brightest of its columns, at least; None if it is not that simple."""
    if tree.kind == "column":
        return 0.0
    if tree.kind == "nullif":
        return _shift(tree.operands[0])
    if tree.kind in ("+", "-", "/") and tree.operands[1].kind == "number":
        inner = tree.operands[0]
        number = float(tree.operands[1].value)
        if tree.kind == "/":
            is_mean = number == 2 and inner.kind == "+" and all(it.kind == "column" for it in inner.operands)
            return 0.0 if is_mean else None
        if (shift := _shift(inner)) is not None:
            return shift + number if tree.kind == "+" else shift - number
    return None
