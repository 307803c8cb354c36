"""Write the ADQL that asks a survey's archive for some of its rows: by place, by magnitude and by motion.

It keeps to ADQL 2.0, which has no COALESCE or CASE, and writes != since DaCHS 2.7 cannot parse <>.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.numbers import NULL_MAGNITUDE
from catalogs.curation.binding import Binding
from catalogs.curation.rows import RowCurator
from catalogs.curation.tally import ScanTally
from catalogs.expressions.syntax import Expression, parse
from catalogs.fetching.reserved import RESERVED_WORDS
from catalogs.regions.region import BoundingCone
from catalogs.settings import CatalogSettings, CurateSettings
from catalogs.surveys.profile import SURVEY_KEY, Profile
from catalogs.tables import Batch, Column, Table
from catalogs.tables.table import Selection

MARGIN_MAG = 0.001  # more than the service's arithmetic can differ from ours
BINS_PER_MAG = 20
_MARGIN_DEG = 1e-5  # more than printing a cone rounds away
_EDGE_DECIMALS = 5


class _ArchiveHeader(Table):
    """The columns of an archive's table, with no rows."""

    format = "TAP"

    def _read(self, wanted: Mapping[str, Selection], rows: int) -> Iterator[Batch]:
        return iter(())


def _further_columns(profile: Profile, filters: Sequence[str | None]) -> list[str]:
    """The columns that a recipe's filters name, beyond those that the profile downloads."""
    known = {name.lower() for name in (*profile.required_archive().columns, *profile.columns, "mag")}
    named = {name.lower(): name for text in filter(None, filters) for name in parse(text).columns()}
    return [name for key, name in named.items() if key not in known]


class ArchiveQuery:
    """ADQL for one catalog of a recipe. Its magnitudes are the survey's own, without the recipe's offset.

    With `all_columns`, the query selects every column that the profile lists, and else only those in use.
    """

    def __init__(self, profile: Profile, settings: CatalogSettings, curate: CurateSettings, all_columns: bool) -> None:
        self.archive = archive = profile.required_archive()
        if not re.fullmatch(r'(\w+|"[^"]+")(\.(\w+|"[^"]+"))*', archive.table, re.ASCII):
            raise InputError(
                f"survey {profile.name}: {archive.table!r} is not a table's name", "put it in double quotes"
            )
        self._names = [*archive.columns, *_further_columns(profile, [settings.filter, curate.filter])]
        header = _ArchiveHeader(Path(archive.table), list(map(Column, self._names)), {SURVEY_KEY: profile.name})
        self._curator = curator = RowCurator(Binding(header, settings, profile, profile.epoch), curate, ScanTally())
        self.ra = curator.ra.name
        self.dec = curator.dec.name
        self.columns = [name for name in self._names if all_columns or name in curator.names]
        magnitude = curator.formulas.magnitude
        self._choices = magnitude.operands if magnitude.kind == "coalesce" else (magnitude,)

    @property
    def has_magnitudes(self) -> bool:
        """Whether ADQL can compute the magnitude that ranks the stars."""
        return all(map(self._value, self._choices))

    def rows(self, conditions: Sequence[str]) -> str:
        """The query for the rows that meet some conditions."""
        return self._select(", ".join(map(self._quoted, self.columns)), conditions)

    def one_position(self, conditions: Sequence[str]) -> str:
        """The query for the RA and Dec of any one row that meets some conditions."""
        return self._select(f"TOP 1 {self._quoted(self.ra)}, {self._quoted(self.dec)}", conditions)

    def histogram(self, conditions: Sequence[str], most_rows: int) -> str:
        """The query that counts up to `most_rows` rows in bins of magnitude. It leaves out the band's fallbacks."""
        first = self._choices[0]
        bins = f"TOP {most_rows} FLOOR({BINS_PER_MAG} * {self._value(first)}) AS mag_bin"
        sample = self._select(bins, [*conditions, self._present(first)])
        return f"SELECT s.mag_bin, COUNT(*) AS n FROM ({sample}) AS s GROUP BY s.mag_bin"

    def checksums(self, conditions: Sequence[str]) -> str:
        """The query for sums that change if a row's place, brightness or motion does. Whole numbers add up exactly."""
        curator = self._curator
        measured = [self.ra, self.dec, *curator.formulas.magnitude.columns(), *(it.name for it in curator.motion)]
        names = map(self._quoted, dict.fromkeys(measured))
        sums = (f"SUM(FLOOR(1000000.0 * {name})) AS sum_{at}" for at, name in enumerate(names))
        return self._select(", ".join(["COUNT(*) AS n", *sums]), conditions)

    def in_cone(self, cone: BoundingCone) -> str:
        """The condition that lets a service use its spatial index. A cone past a hemisphere gives none."""
        if cone.radius_deg + _MARGIN_DEG >= 90:
            return ""
        point = f"POINT('ICRS', {self._quoted(self.ra)}, {self._quoted(self.dec)})"
        circle = f"CIRCLE('ICRS', {cone.ra_deg:.7f}, {cone.dec_deg:.7f}, {cone.radius_deg + _MARGIN_DEG:.7f})"
        return f"CONTAINS({point}, {circle}) = 1"

    def in_box(self, box: np.ndarray) -> str:
        """The condition that a row lies in a box or on its edge. The edges are rounded outwards."""
        scale = 10**_EDGE_DECIMALS
        west, south = np.floor(box[0::2] * scale) / scale
        east, north = np.ceil(box[1::2] * scale) / scale
        return (
            f"{self._quoted(self.ra)} BETWEEN {west:.{_EDGE_DECIMALS}f} AND {east:.{_EDGE_DECIMALS}f} "
            f"AND {self._quoted(self.dec)} BETWEEN {south:.{_EDGE_DECIMALS}f} AND {north:.{_EDGE_DECIMALS}f}"
        )

    def in_layer(self, brighter_mag: float, faintest_mag: float, with_missing: bool) -> str:
        """The condition that a row is fainter than one magnitude, and no fainter than another.

        A row is judged by the first of the band's choices that it has, so it lies in exactly one of adjoining layers.
        """
        if brighter_mag == -math.inf and faintest_mag == math.inf:
            return ""
        condition = ""
        for choice in reversed(self._choices):
            value = self._value(choice)
            tests = [self._present(choice)]
            tests += [f"{value} > {brighter_mag:.4f}"] if brighter_mag > -math.inf else []
            tests += [f"{value} <= {faintest_mag:.4f}"] if faintest_mag < math.inf else []
            otherwise = [all_of([self._missing(choice), condition])] if condition or with_missing else []
            condition = any_of([all_of(tests), *otherwise])
        return condition

    def moves_farther(self, distance_deg: float) -> tuple[str, str] | None:
        """The condition that the recipe's epoch may move a row by more than a distance, and its opposite.

        None if no row is moved.
        """
        curator = self._curator
        year = curator.curate.epoch
        if year is None or not curator.motion:
            return None
        names = [self._quoted(column.name) for column in curator.motion]
        speed = " + ".join(f"ABS({name})" for name in names)
        most = distance_deg * 3.6e6 / min(column.unit_mas_yr for column in curator.motion)
        known = [f"{name} IS NOT NULL" for name in names]
        # PostgreSQL takes NaN for a very large number.
        moving = f"{speed} < 1E30"

        def beyond(years: str) -> str:
            return f"({speed}) * ABS({years}) > {most:.3f}"

        cases = [beyond(f"{year - curator.epoch:.4f}")] if curator.epoch else []
        if curator.epoch_column:
            own = self._quoted(curator.epoch_column)
            cases = [all_of([f"{own} IS NULL", case]) for case in cases]
            cases.append(all_of([f"{own} IS NOT NULL", beyond(f"{year:.4f} - {own}")]))
        fast = all_of([*known, moving, any_of(cases)])  # which is never unknown, so that it can be negated
        return fast, f"NOT ({fast})"

    def _select(self, columns: str, conditions: Sequence[str]) -> str:
        where = all_of(conditions)
        return f"SELECT {columns} FROM {self.archive.table}" + (f" WHERE {where}" if where else "")

    def _quoted(self, name: str) -> str:
        """A quoted name must match by case, which a profile may have wrong. So a name is bare wherever it can be."""
        is_regular = re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name.lower() not in RESERVED_WORDS
        has_twin = any(other != name and other.lower() == name.lower() for other in self._names)
        if is_regular and not has_twin and name not in self.archive.exact_case:
            return name
        return '"' + name.replace('"', '""') + '"'

    def _value(self, tree: Expression) -> str | None:
        """An expression as ADQL, for rows in which it has a value; None if ADQL cannot compute it."""
        if tree.kind == "column":
            return self._quoted(str(tree.value)) if tree.value in self._names else None
        if tree.kind == "number":
            return f"({float(tree.value)!r})" if math.isfinite(float(tree.value)) else None
        operands = list(map(self._value, tree.operands))
        if not (operands and all(operands)):
            return None
        if tree.kind == "magnitude" or (tree.kind == "nullif" and tree.operands[1].kind == "number"):
            return operands[0]
        divides_by_number = tree.kind == "/" and tree.operands[1].kind == "number" and tree.operands[1].value
        if len(operands) == 2 and (tree.kind in ("+", "-", "*") or divides_by_number):
            return f"({operands[0]} {tree.kind} {operands[1]})"
        return None

    def _present(self, tree: Expression) -> str:
        """The condition that an expression has a value. It is unknown only where one of its columns is null."""
        tests = []
        for part in tree.parts():
            if part.kind == "column":
                sentinels = self._curator.sentinels.get(str(part.value), ())
                tests += [f"{self._value(part)} != {it!r}" for it in sentinels if abs(it) < NULL_MAGNITUDE]
            elif part.kind == "nullif":
                tests.append(f"{self._value(part)} != {part.operands[1].value!r}")
            elif part.kind == "magnitude":
                tests.append(f"ABS({self._value(part)}) < {NULL_MAGNITUDE:g}")
        return all_of(list(dict.fromkeys(tests)))

    def _missing(self, tree: Expression) -> str:
        nulls = [f"{self._quoted(name)} IS NULL" for name in dict.fromkeys(tree.columns())]
        return any_of([*nulls, f"NOT ({self._present(tree)})"])


def all_of(conditions: Sequence[str]) -> str:
    """Conditions joined by AND. An empty one always holds."""
    return " AND ".join(filter(None, conditions))


def any_of(conditions: Sequence[str]) -> str:
    """Conditions joined by OR, which binds more loosely than their own AND."""
    return conditions[0] if len(conditions) == 1 else f"({' OR '.join(conditions)})"
