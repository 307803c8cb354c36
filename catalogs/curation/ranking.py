"""Choose the magnitude that ranks the stars of a table: the user's, the survey's, or one found by its name."""

from typing import NamedTuple

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Setting
from catalogs.curation.binding import Binding
from catalogs.curation.naming import ambiguous, flux_columns, how_to_name, in_band, magnitude_columns, usual_column
from catalogs.curation.units import brightness_in
from catalogs.expressions.syntax import Expression, column, parse
from catalogs.tables import Table


class RankingMagnitude(NamedTuple):
    """The expression that gives each row's magnitude, and the name of its band or else of its column."""

    magnitude: Expression
    band: str


def choose_ranking(binding: Binding) -> RankingMagnitude:
    """The ranking of a table. Raises `InputError` if no column, or more than one, could be meant."""
    chosen = binding.settings.columns
    band = binding.settings.band
    if binding.settings.ranking == "order":
        return RankingMagnitude(Expression("order"), "the order of the rows")
    if text := chosen.mag or chosen.flux:
        values = _users_expression(binding, text)
        magnitude = _brightness(binding, "flux" if chosen.flux else "mag", values)
        return RankingMagnitude(magnitude, band or _band_of(binding, values) or text)
    if profile := binding.profile:
        own_band = profile.band_named(band or profile.default_band)
        texts = [text for text in profile.bands[own_band] if not binding.absent_fields(text)]
        if choices := tuple(_as_magnitude(binding.profile_expression(text)) for text in texts):
            return RankingMagnitude(Expression("coalesce", choices) if len(choices) > 1 else choices[0], own_band)
    role, name = _usual_brightness(binding.table, band)
    if profile or (band and not in_band([name], band)):
        wanted = band or (profile and profile.default_band)
        binding.notices.append(f"the catalog has no column for band {wanted}, so stars are ranked by {name}")
    return RankingMagnitude(_brightness(binding, role, column(name)), name)


def _brightness(binding: Binding, role: str, values: Expression) -> Expression:
    """Values that are taken for a "mag" or a "flux", as magnitudes. A lone column is what its declared unit says."""
    settings = binding.settings
    if values.kind == "column" and not (settings.units.flux or settings.flux_zero_point is not None):
        unit = binding.table.column(str(values.value)).unit
        if (declared := brightness_in(unit)) not in (None, role):
            kind = {"flux": "fluxes", "mag": "magnitudes", "mmag": "thousandths of a magnitude"}[str(declared)]
            binding.notice(f"{values.value} is declared in {unit}, so it was read as {kind}")
            role = str(declared)
    if role == "mmag":
        values = Expression("/", (values, Expression("number", value=1000)))
    return _as_magnitude(binding.flux_to_mag(values) if role == "flux" else values)


def _users_expression(binding: Binding, text: str) -> Expression:
    if name := binding.table.find(text):
        return column(name)
    try:
        parse(text)
    except InputError:
        if not any(mark in text for mark in '()+*/"'):
            binding.table.column(text)  # it was meant as a name, so say which names there are
        raise
    return binding.expression(text, curated=())


def _band_of(binding: Binding, values: Expression) -> str | None:
    """The profile's band that consists of just this column."""
    if binding.profile and values.kind == "column":
        for band, choices in binding.profile.bands.items():
            if list(map(binding.profile_column, parse(choices[0]).columns())) == [values.value]:
                return band
    return None


def _usual_brightness(table: Table, band: str | None) -> tuple[str, str]:
    """The role "mag" or else "flux", and the column that plays it."""
    candidates = {"mag": magnitude_columns(table), "flux": flux_columns(table)}
    for role, names in candidates.items():
        if band and (matching := in_band(names, band)):
            return role, _only(table, role, matching)
    for role, names in candidates.items():
        if name := usual_column(table, role):
            return role, name
        if names:
            return role, _only(table, role, names)
    raise InputError(
        f"{table.path} has no column that is plainly a magnitude or a flux; its columns are {table.column_list()}",
        Message(
            "{}; or if it has no brightness, take the rows as brightest first with {}",
            how_to_name("mag"),
            Setting("ranking", "order"),
        ),
    )


def _only(table: Table, role: str, names: list[str]) -> str:
    if len(names) > 1:
        raise ambiguous(table, role, names)
    return names[0]


def _as_magnitude(values: Expression) -> Expression:
    return Expression("magnitude", (values if values.kind == "column" else _without_sentinels(values),))


def _without_sentinels(values: Expression) -> Expression:
    """Treat the columns that are added, averaged or chosen among as magnitudes, so that a 99 in one is null."""
    if values.kind == "column":
        return _as_magnitude(values)
    if values.kind in ("+", "-", "coalesce", "least", "greatest", "nullif"):
        return values._replace(operands=tuple(map(_without_sentinels, values.operands)))
    if values.kind in ("*", "/"):  # a column that is scaled is in some other unit
        return values._replace(operands=tuple(_without_sentinels(it) if it.operands else it for it in values.operands))
    return values
