"""Match a catalog's settings and its survey's profile to the columns of one table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from catalogs.base.errors import InputError
from catalogs.curation import naming, units
from catalogs.expressions.syntax import Node, column, parse
from catalogs.settings import CatalogSettings
from catalogs.surveys.profile import Profile
from catalogs.tables import Table

# Keeps fluxes from 1e-26 to 1e45 clear of the magnitudes that mean null.
ARBITRARY_ZERO_POINT = 25.0


@dataclass(frozen=True)
class Angle:
    column: str
    unit: str | None  # None where nothing says
    chosen: bool  # by the user, so it also holds for sexagesimal text


@dataclass(frozen=True)
class Motion:
    east: str
    north: str
    east_mas_yr: float  # in a motion of 1
    north_mas_yr: float


@dataclass
class Binding:
    """How to get stars from one table. All names are the table's own spellings."""

    table: Table
    settings: CatalogSettings
    profile: Profile | None
    hints: dict[str, str] = field(default_factory=dict)  # columns that the catalog's own metadata names
    notices: list[str] = field(default_factory=list)
    uncalibrated: bool = False  # its magnitudes come from fluxes of unknown unit

    def role(self, role: str) -> str | None:
        """The column for ra, dec, id, pmra, pmdec or epoch, if there is one."""
        if chosen := getattr(self.settings.columns, role):
            self.table.column(chosen)
            return self.table.find(chosen)
        if self.profile and (found := self.profile.find(self.table, role)):
            return found
        if self.profile and role in ("pmra", "pmdec") and role not in self.profile.columns:
            return None
        return self.table.find(self.hints.get(role, "")) or naming.usual_column(self.table, role)

    def angle(self, role: str) -> Angle:
        """The column of right ascension or declination, and its unit."""
        if (name := self.role(role)) is None:
            raise InputError(
                f"{self.table.path} has no column that is plainly {role}; its columns are {self.table.column_list()}; "
                + naming.how_to_name(role)
            )
        if chosen := getattr(self.settings.units, role):
            return Angle(name, chosen, chosen=True)
        declared = units.angle_unit(self.table.column(name).unit) or units.angle_unit_in_name(name)
        is_the_surveys = self.profile is not None and self.profile.find(self.table, role) == name
        return Angle(name, declared or ("deg" if is_the_surveys else None), chosen=False)

    def motion(self) -> Motion | None:
        east, north = self.role("pmra"), self.role("pmdec")
        if east is None or north is None:
            return None
        scales = []
        for name in (east, north):
            unit = self.settings.units.motion or self.table.column(name).unit or "mas/yr"
            if (scale := units.mas_per_year(unit)) is None:
                raise InputError(
                    f"{self.table.path}: column {name} is in {unit!r}, which is not an angle a year; "
                    "say what it holds with units: {motion: mas/yr}"
                )
            scales.append(scale)
        return Motion(east, north, *scales)

    def magnitude(self) -> tuple[Node, str]:
        """The expression that ranks the stars, and the name of its band."""
        chosen, band = self.settings.columns, self.settings.band
        if text := chosen.mag or chosen.flux:
            tree = column(name) if (name := self.table.find(text)) else self._user_magnitude(text)
            return self._as_magnitude(tree, is_flux=bool(chosen.flux)), band or self._band_of(tree) or text
        if self.profile:
            own_band = self.profile.band_named(band or self.profile.default_band)
            if (of_band := self._profile_magnitude(own_band)) is not None:
                return of_band, own_band
        name, is_flux = self._usual_brightness(band)
        if self.profile or (band and not naming.in_band([name], band)):
            wanted = band or (self.profile and self.profile.default_band)
            self.notices.append(f"the catalog has no column for band {wanted}, so stars are ranked by {name}")
        return self._as_magnitude(column(name), is_flux), name

    def cuts(self, band: str) -> Iterator[tuple[str, Node]]:
        """The profile's cuts for a band, where the table has their columns."""
        for cut in self.profile.cuts if self.profile and self.settings.quality_cuts else ():
            if not cut.bands or band.lower() in map(str.lower, cut.bands):
                if (tree := self._substituted(parse(cut.drop), self._profile_field)) is not None:
                    yield cut.name, tree
                else:
                    absent = [name for name in parse(cut.drop).columns() if self._profile_field(name) is None]
                    self.notices.append(f"the quality cut '{cut.name}' was skipped: there is no {absent[0]} column")

    def expression(self, text: str, star_fields: tuple[str, ...] = ("ra", "dec", "mag")) -> Node:
        """A user's expression. A name is a column, else a field of the profile, else the curated ra, dec or mag."""

        def lookup(name: str) -> Node | None:
            if found := self.table.find(name):
                return column(found)
            if name.lower() in star_fields:
                return Node("star", value=name.lower())
            if self.profile and (found := self.profile.find(self.table, name.lower())):
                return column(found)
            try:
                return column(self.table.column(name).name)
            except InputError as error:
                raise InputError(f"in {text[:100]!r}: {error}") from None

        tree = self._substituted(parse(text), lookup)
        assert tree is not None
        return tree

    def nulls(self, names: set[str], measured: set[str]) -> dict[str, tuple[float, ...]]:
        """The sentinels of each of some columns. `measured` are those of brightness and motion."""
        found = dict.fromkeys(names, self.profile.nulls if self.profile else ())
        own = self.settings.nulls
        for name, values in own.items() if isinstance(own, dict) else dict.fromkeys(measured, own).items():
            self.table.column(name)
            spelling = str(self.table.find(name))
            found[spelling] = (*found.get(spelling, ()), *values)
        return found

    def _user_magnitude(self, text: str) -> Node:
        try:
            parse(text)
        except InputError:
            if not any(mark in text for mark in '()+*/"'):
                self.table.column(text)  # it was meant as a name, so say which names there are
            raise
        return self.expression(text, star_fields=())

    def _profile_field(self, name: str) -> Node | None:
        if self.profile and (found := self.profile.find(self.table, name)):
            return column(found)
        return Node("star", value=name) if name == "mag" else None

    def _profile_magnitude(self, band: str) -> Node | None:
        assert self.profile is not None
        profile = self.profile

        def lookup(name: str) -> Node | None:
            return column(found) if (found := profile.find(self.table, name)) else None

        trees = [self._substituted(parse(text), lookup) for text in profile.bands[band]]
        choices = tuple(self._as_magnitude(tree, is_flux=False) for tree in trees if tree is not None)
        return Node("coalesce", choices) if len(choices) > 1 else choices[0] if choices else None

    def _band_of(self, tree: Node) -> str | None:
        """The profile's band that consists of just this column."""
        if self.profile is None or tree.kind != "column":
            return None
        for band, choices in self.profile.bands.items():
            if [self.profile.find(self.table, name) for name in parse(choices[0]).columns()] == [tree.value]:
                return band
        return None

    def _usual_brightness(self, band: str | None) -> tuple[str, bool]:
        """A column of magnitudes or else of fluxes, and whether it is the latter."""
        magnitudes, fluxes = naming.magnitude_columns(self.table), naming.flux_columns(self.table)
        for role, names in (("mag", magnitudes), ("flux", fluxes)):
            if band and (matching := naming.in_band(names, band)):
                if len(matching) > 1:
                    raise naming.ambiguous(self.table, role, matching)
                return matching[0], role == "flux"
        for role, names in (("mag", magnitudes), ("flux", fluxes)):
            if name := naming.usual_column(self.table, role) or (names[0] if len(names) == 1 else None):
                return name, role == "flux"
            if names:
                raise naming.ambiguous(self.table, role, names)
        raise InputError(
            f"{self.table.path} has no column that is plainly a magnitude or a flux; its columns are "
            f"{self.table.column_list()}; {naming.how_to_name('mag')}"
        )

    def _zero_point(self, flux: Node) -> float:
        if self.settings.flux_zero_point is not None:
            return self.settings.flux_zero_point
        declared = {self.table.column(name).unit for name in flux.columns()}
        zero = units.flux_zero_point(self.settings.units.flux or (declared.pop() if len(declared) == 1 else ""))
        self.uncalibrated |= zero is None
        return ARBITRARY_ZERO_POINT if zero is None else zero

    def _as_magnitude(self, tree: Node, is_flux: bool) -> Node:
        if is_flux:
            return Node("magnitude", (Node("flux_to_mag", (tree,), self._zero_point(tree)),))
        return _without_sentinels(tree) if tree.kind == "column" else Node("magnitude", (_without_sentinels(tree),))

    def _substituted(self, tree: Node, lookup: Callable[[str], Node | None]) -> Node | None:
        """A tree with each name replaced; None if a name has no replacement."""
        if tree.kind == "column":
            return lookup(str(tree.value))
        operands = [self._substituted(operand, lookup) for operand in tree.operands]
        present = tuple(operand for operand in operands if operand is not None)
        if len(present) < len(operands):
            return None
        value = self._zero_point(present[0]) if tree.kind == "flux_to_mag" else tree.value
        return Node(tree.kind, present, value)


def _without_sentinels(tree: Node) -> Node:
    """Treat the columns that are added, averaged or chosen among as magnitudes, so that a 99 in one is null."""
    if tree.kind == "column":
        return Node("magnitude", (tree,))
    if tree.kind in ("+", "-", "coalesce", "least", "greatest", "nullif"):
        return tree._replace(operands=tuple(map(_without_sentinels, tree.operands)))
    if tree.kind in ("*", "/"):  # a column that is scaled is in some other unit
        return tree._replace(operands=tuple(_without_sentinels(it) if it.operands else it for it in tree.operands))
    return tree
