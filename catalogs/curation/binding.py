"""Match a catalog's settings and its survey's profile to the columns of one table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from catalogs.base.errors import InputError
from catalogs.curation.choosing import chosen_id, chosen_positions, survey_positions
from catalogs.curation.naming import PositionPair, how_to_name, lone_position, position_pairs, usual_column
from catalogs.curation.split_angles import lead_called, split_angles
from catalogs.curation.units import flux_zero_point
from catalogs.expressions.syntax import Expression, column, parse
from catalogs.settings import CatalogSettings
from catalogs.surveys.profile import Profile
from catalogs.tables import Table

# Keeps fluxes from 1e-26 to 1e45 clear of the magnitudes that mean null.
ARBITRARY_ZERO_POINT = 25.0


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
    is_ours: bool = False  # whether the table has this project's mark

    def profile_column(self, name: str) -> str | None:
        """The column for a field of the profile, if there is one."""
        if name in ("ra", "dec") and (pair := self._survey_positions):
            return pair.lon if name == "ra" else pair.lat
        return self.profile.find(self.table, name) if self.profile else None

    def role(self, role: str) -> str | None:
        """The column for ra, dec, id, pmra, pmdec or epoch, if there is one."""
        if chosen := getattr(self.settings.columns, role):
            return self._required(chosen)
        # Where the recipe names one half of a position, the other is its partner, and not the survey's.
        other = {"ra": self.settings.columns.dec, "dec": self.settings.columns.ra}.get(role)
        if found := (other and self._partner(other)) or self.profile_column(role):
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
            return {role: self._partner(given) or lone_position(self.table, role)}
        pair = chosen_positions(self.table)
        return {"ra": pair.lon, "dec": pair.lat} if pair else {role: lone_position(self.table, role)}

    def _partner(self, name: str) -> str | None:
        """The other half of a position."""
        partners = {it.lat: it.lon for it in position_pairs(self.table)}
        partners |= {lon: lat for lat, lon in partners.items()}
        return partners.get(self._required(name))

    def required_role(self, role: str) -> str:
        """As `role`, for a column without which there are no stars."""
        if (name := self.role(role)) is None:
            if split := [angle for angle in split_angles(self.table) if angle.role == role and angle.lacking]:
                raise max(split, key=lambda angle: len(angle.names)).incomplete(self.table)
            raise InputError(
                f"{self.table.path} has no column that is plainly {role}; its columns are {self.table.column_list()}",
                how_to_name(role),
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

    def motion_names(self) -> list[str]:
        """The columns of the eastward and the northward motion; empty unless there are both."""
        names = list(filter(None, map(self.role, ("pmra", "pmdec"))))
        return names if len(names) == 2 else []

    def has_known_unit(self, role: str) -> bool:
        """Whether a role's column is in degrees or mas/yr because it is ours, a survey's own, or named by HATS."""
        name = self.role(role)
        if self.is_ours or self.chosen.get(f"hats_{role}") == name:
            return True
        if not (self.profile and self._is_of_survey and name) or name.startswith("coord_"):  # LSST has used radians
            return False
        return name in map(self.table.find, self.profile.columns.get(role, ())) or name == self.profile_column(role)

    @cached_property
    def _is_of_survey(self) -> bool:
        """Whether the table bears out the profile that it is read with."""
        profile = self.profile
        return bool(profile and (profile.is_shown_by(self.table) or profile.brightness_columns(self.table)))

    @cached_property
    def _survey_positions(self) -> PositionPair | None:
        is_named = self.settings.columns.ra or self.settings.columns.dec
        return survey_positions(self.table, self.profile) if self.profile and not is_named else None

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
                raise error.at(f"in {text[:100]!r}") from None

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
        found = self.table.find(name) or lead_called(self.table, name)
        return found or self.table.column(name).name  # the latter raises, and lists the columns

    def _bound(self, expression: Expression, lookup: Callable[[str], Expression]) -> Expression:
        if expression.kind == "column":
            return lookup(str(expression.value))
        operands = tuple(self._bound(operand, lookup) for operand in expression.operands)
        if expression.kind == "flux_to_mag":
            return self.flux_to_mag(*operands)
        return expression._replace(operands=operands)
