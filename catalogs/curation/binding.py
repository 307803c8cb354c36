"""Match a catalog's settings and its survey's profile to the columns of one table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from catalogs.base.errors import InputError
from catalogs.curation.choosing import chosen_id, chosen_positions
from catalogs.curation.naming import how_to_name, position_pairs, usual_column
from catalogs.curation.units import flux_zero_point, mas_per_year
from catalogs.expressions.syntax import Expression, column, parse
from catalogs.settings import CatalogSettings
from catalogs.surveys.profile import Profile
from catalogs.tables import Table

# Keeps fluxes from 1e-26 to 1e45 clear of the magnitudes that mean null.
ARBITRARY_ZERO_POINT = 25.0


class MotionColumn(NamedTuple):
    """One component of the proper motion."""

    name: str
    unit_mas_yr: float


@dataclass
class Binding:
    """How to get stars from one table. Names are returned in the table's own spelling.

    Its methods raise `InputError` for a column that is needed but is absent or ambiguous.
    """

    table: Table
    settings: CatalogSettings
    profile: Profile | None
    usual_epoch: float | None = None  # the profile's, or that of a file of ours
    # The columns that the catalog's metadata names, or that were chosen in its first table. Its bindings share this.
    chosen: dict[str, str | None] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    uncalibrated: bool = False  # an expression has used fluxes of unknown unit

    def profile_column(self, name: str) -> str | None:
        """The column for a field of the profile, if there is one."""
        return self.profile.find(self.table, name) if self.profile else None

    def role(self, role: str) -> str | None:
        """The column for ra, dec, id, pmra, pmdec or epoch, if there is one."""
        if chosen := getattr(self.settings.columns, role):
            return self._required(chosen)
        if found := self.profile_column(role):
            return found
        if self.profile and role in ("pmra", "pmdec") and role not in self.profile.columns:
            return None
        if role in self.chosen and ((known := self.chosen[role]) is None or self.table.find(known)):
            return known and self.table.find(known)
        found_now = self._choose(role)
        for each, name in found_now.items():
            if name or each == "id":
                self.chosen.setdefault(each, name)
        return found_now[role]

    def _choose(self, role: str) -> dict[str, str | None]:
        if role == "id":
            return {role: chosen_id(self.table)}
        if role not in ("ra", "dec"):
            return {role: usual_column(self.table, role)}
        other = "dec" if role == "ra" else "ra"
        if given := getattr(self.settings.columns, other) or self.profile_column(other):
            partners = {it.lat: it.lon for it in position_pairs(self.table)}
            partners |= {lon: lat for lat, lon in partners.items()}
            return {role: partners.get(self._required(given)) or usual_column(self.table, role)}
        pair = chosen_positions(self.table)
        return {"ra": pair.lon, "dec": pair.lat} if pair else {role: usual_column(self.table, role)}

    def required_role(self, role: str) -> str:
        """As `role`, for a column without which there are no stars."""
        if (name := self.role(role)) is None:
            raise InputError(
                f"{self.table.path} has no column that is plainly {role}; "
                f"its columns are {self.table.column_list()}; {how_to_name(role)}"
            )
        return name

    def column_if(self, role: str, is_valid: Callable[[str], object]) -> str | None:
        """The column that has a usual name for a role, if its first rows hold some values and only valid ones."""
        name = usual_column(self.table, role)
        cells = set(self.table.first_cells(name).tolist()) - {""} if name else ()
        return name if cells and all(map(is_valid, cells)) else None

    def notice(self, text: str) -> None:
        """Keep something that the user should know, once."""
        if text not in self.notices:
            self.notices.append(text)

    def motion(self) -> list[MotionColumn]:
        """The columns of the eastward and the northward motion; empty unless there are both."""
        names = list(filter(None, map(self.role, ("pmra", "pmdec"))))
        return list(map(self._motion_column, names)) if len(names) == 2 else []

    def _motion_column(self, name: str) -> MotionColumn:
        unit = self.settings.units.motion or self.table.column(name).unit or "mas/yr"
        if (size := mas_per_year(unit)) is None:
            raise InputError(
                f"{self.table.path}: column {name} is in {unit!r}, which is not an angle per year; "
                "say what it holds with units: {motion: mas/yr}"
            )
        return MotionColumn(name, size)

    def cuts(self, band: str) -> dict[str, Expression]:
        """The profile's quality cuts for a band, by name. One whose column is absent gives a notice instead."""
        found = {}
        for cut in self.profile.cuts if self.profile and self.settings.quality_cuts else ():
            if cut.bands and band.lower() not in map(str.lower, cut.bands):
                continue
            if absent := [name for name in self.absent_fields(cut.drop) if name != "mag"]:
                self.notices.append(f"the quality cut '{cut.name}' was skipped: there is no {absent[0]} column")
            else:
                found[cut.name] = self.profile_expression(cut.drop)
        return found

    def absent_fields(self, text: str) -> list[str]:
        """The names in one of the profile's expressions that have no column."""
        return [name for name in parse(text).columns() if not self.profile_column(name)]

    def profile_expression(self, text: str) -> Expression:
        """One of the profile's expressions. A name is a field of the profile, else the curated mag."""

        def lookup(name: str) -> Expression:
            found = self.profile_column(name)
            return column(found) if found else Expression("curated", value=name)

        return self._bound(parse(text), lookup)

    def expression(self, text: str, curated: tuple[str, ...] = ("ra", "dec", "mag")) -> Expression:
        """A user's expression. A name is a column, else one of `curated`, else a field of the profile."""

        def lookup(name: str) -> Expression:
            found = self.table.find(name)
            if not found and name.lower() in curated:
                return Expression("curated", value=name.lower())
            try:
                return column(found or self.profile_column(name.lower()) or self._required(name))
            except InputError as error:
                raise InputError(f"in {text[:100]!r}: {error}") from None

        return self._bound(parse(text), lookup)

    def flux_to_mag(self, flux: Expression) -> Expression:
        """The magnitudes of some fluxes, with the zero point of the settings or of their unit."""
        zero_point = self.settings.flux_zero_point
        if zero_point is None:
            declared = {self.table.column(name).unit for name in flux.columns()}
            zero_point = flux_zero_point(self.settings.units.flux or (declared.pop() if len(declared) == 1 else ""))
        if zero_point is None:
            zero_point = ARBITRARY_ZERO_POINT
            self.uncalibrated = True
        return Expression("flux_to_mag", (flux,), zero_point)

    def sentinels(self, names: set[str], measured: set[str]) -> dict[str, tuple[float, ...]]:
        """The numbers that mean "missing" in each of some columns. `measured` are those of brightness and motion."""
        found = dict.fromkeys(names | measured, self.profile.nulls if self.profile else ())
        own = self.settings.nulls
        for name, values in (own if isinstance(own, dict) else dict.fromkeys(measured, own)).items():
            spelling = self._required(name)
            found[spelling] = (*found.get(spelling, ()), *values)
        return found

    def _required(self, name: str) -> str:
        return self.table.find(name) or self.table.column(name).name  # the latter raises, and lists the columns

    def _bound(self, expression: Expression, lookup: Callable[[str], Expression]) -> Expression:
        if expression.kind == "column":
            return lookup(str(expression.value))
        operands = tuple(self._bound(operand, lookup) for operand in expression.operands)
        if expression.kind == "flux_to_mag":
            return self.flux_to_mag(*operands)
        return expression._replace(operands=operands)
