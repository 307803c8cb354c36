"""Find the columns of a table that belongs to no known survey, from their usual names and UCDs."""

import re

from catalogs.base.errors import InputError
from catalogs.tables import Table
from catalogs.tables.table import loose, split_unit

_SUFFIX = r"(_?(j?2000|icrs|deg|degrees?|h|hrs?|hours?|hms|dms|rad|radians?|mean))?"
# For each role, patterns in order of preference. Two columns that match the same pattern are ambiguous.
_NAMES = {
    "ra": [rf"(coord_)?ra{_SUFFIX}|right_?ascension", "alphawin_j2000", "alpha(_j2000|_sky)?", "xwin_world", "x_world",
           r"_raj2000|_ra\.icrs|r\.a\.|rastack|ra_?(obj|src)|(obj|src|s|target)_?ra"],
    "dec": [rf"(coord_)?de[c]?l?{_SUFFIX}|declination", "deltawin_j2000", "delta(_j2000|_sky)?", "ywin_world",
            "y_world", r"_dej2000|_de\.icrs|dec\.|decstack|dec_?(obj|src)|(obj|src|s|target)_?dec"],
    "mag": ["mag|magnitude", "mag_auto"],
    "flux": ["flux", "flux_auto"],
    "id": ["id", "source_?id", "obj_?id", "object_?id", "star_?id", "designation", "number", "name"],
    "pmra": ["pm_?ra(_?cos_?dec)?|mura"],
    "pmdec": ["pm_?dec?|mudec"],
    "epoch": ["ref_epoch"],
}  # fmt: skip
_MAIN_UCDS = {
    "ra": ("pos.eq.ra;meta.main", "pos_eq_ra_main"),
    "dec": ("pos.eq.dec;meta.main", "pos_eq_dec_main"),
    "id": ("meta.id;meta.main", "id_main"),
}
_NOT_A_MEASUREMENT = re.compile(r"^[efqnl]_|err|sig|unc|ivar|flag|std|npt|snr|radius|image|m(in|ax)$")


def _key(name: str) -> str:
    return loose(split_unit(name)[0])


def usual_column(table: Table, role: str) -> str | None:
    """The column that plays a role such as "ra", if its name or UCD makes that plain."""
    main = [column.name for column in table.columns if column.ucd.lower() in _MAIN_UCDS.get(role, ())]
    if len(main) == 1:
        return main[0]
    for pattern in _NAMES[role]:
        found = [column.name for column in table.columns if re.fullmatch(pattern, _key(column.name))]
        if len(found) == 1:
            return found[0]
        if found and role in ("ra", "dec", "mag", "flux"):
            raise ambiguous(table, role, found)
    return None


def magnitude_columns(table: Table) -> list[str]:
    """Every column that looks like a magnitude."""
    return [
        column.name
        for column in table.columns
        if ("mag" in (key := _key(column.name)) or column.unit == "mag" or re.fullmatch("[ugrizbvjhk]|[jhk]_m", key))
        and not _NOT_A_MEASUREMENT.search(key)
    ]


def flux_columns(table: Table) -> list[str]:
    """Every column that looks like a flux."""
    names = (column.name for column in table.columns)
    return [name for name in names if "flux" in _key(name) and not _NOT_A_MEASUREMENT.search(_key(name))]


def in_band(names: list[str], band: str) -> list[str]:
    """Those of some columns whose name is a band's, but for words such as "mag" and "psf"."""
    return [
        name for name in names if re.sub("magnitude|mag|flux|psf|mean|phot|_m$|[_.]", "", _key(name)) == loose(band)
    ]


def ambiguous(table: Table, role: str, names: list[str]) -> InputError:
    """The error for a role that several columns could play."""
    listed = ", ".join(names[:12]) + (" and more" if len(names) > 12 else "")
    return InputError(
        f"{table.path} has more than one column that could be {role}: {listed}; {how_to_name(role, names[0])}"
    )


def how_to_name(role: str, example: str = "NAME") -> str:
    """The remedy for a column that was not found."""
    return f"choose with columns: {{{role}: {example}}} in the recipe, or --{role} on the command line"
