"""Find the columns of a table that belongs to no known survey, from their usual names and UCDs."""

import re
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from catalogs.base.errors import InputError
from catalogs.base.messages import Message, Setting
from catalogs.curation.split_angles import split_angles
from catalogs.surveys.bands import band_in
from catalogs.tables import Column, Table
from catalogs.tables.table import loose, split_unit

_SUFFIX = r"(_?(j?2000|[bj]?1[89]\d\d|icrs|fk[45]|deg|degrees?|h|hrs?|hours?|hms|dms|rad|radians?|mean))?"
# For each role, patterns in order of preference. Two columns that match the same pattern are ambiguous.
_NAMES = {
    "ra": [rf"(coord_)?ra{_SUFFIX}|right_?ascension", "alphawin_j2000", "alpha(_j2000|_b1950|_sky)?", "xwin_world",
           "x_world", r"_raj2000|_ra\.icrs|r\.a\.|rastack|ra_?(obj|src)|(obj|src|s|target)_?ra"],
    "dec": [rf"(coord_)?de[c]?l?{_SUFFIX}|declination", "deltawin_j2000", "delta(_j2000|_b1950|_sky)?", "ywin_world",
            "y_world", r"_dej2000|_de\.icrs|dec\.|decstack|dec_?(obj|src)|(obj|src|s|target)_?dec"],
    "mag": ["mag|magnitude", "mag_auto"],
    "flux": ["flux", "flux_auto"],
    "id": ["id", "source_?id", "obj_?id", "object_?id", "star_?id", "designation", "number", "name"],
    "pmra": ["pm_?ra(_?cos_?dec)?|mura"],
    "pmdec": ["pm_?dec?|mudec"],
    "epoch": ["ref_epoch"],
    "plain_epoch": ["(pos|position|ref|reference|astrometric)_?epoch", "epoch(_?(yr|year))?", "obstime"],
    "frame": ["radec?sys", "frame"],
    "equinox": ["equinox"],
}  # fmt: skip
_MAIN_UCDS = {
    "ra": ("pos.eq.ra;meta.main", "pos_eq_ra_main"),
    "dec": ("pos.eq.dec;meta.main", "pos_eq_dec_main"),
    "id": ("meta.id;meta.main", "id_main"),
}
_NOT_A_MEASUREMENT = re.compile(r"^[efqnl]_|err|sig|unc|ivar|flag|std|npt|snr|radius|image|m(in|ax)$|\.mask$")
# The word that a name of RA or of Dec is built on. What is left of the two names of a pair is the same.
_POSITION_WORDS = {
    "ra": re.compile(
        r"(?<![a-z])(right_?ascension|alpha|r\.?a|x(?=(win)?_world))(?=[bj]?\d|deg|mean|stack|win|[^a-z]|$)"
    ),
    "dec": re.compile(
        r"(?<![a-z])(declination|delta|decl?|de|y(?=(win)?_world))(?=[bj]?\d|deg|mean|stack|win|[^a-z]|$)"
    ),
}
_NOT_A_POSITION = re.compile(r"(?<![a-z])(pm|mu|d|off(set)?|diff|corr|cov|var|rms|res(id)?|ep(och)?|rate)(?![a-z\d])")
# The names of longitude and latitude in the other frames, and the word of their UCDs.
_OTHER_FRAMES = {
    "galactic": (
        r"(g(al)?_?)?l|_?g(al|alactic)?_?lon(g|gitude)?|lii",
        r"(g(al)?_?)?b|_?g(al|alactic)?_?lat(itude)?|bii",
    ),
    "ecliptic": (r"e(cl(iptic)?)?_?lon(g|gitude)?|lambda", r"e(cl(iptic)?)?_?lat(itude)?|beta"),
    "supergalactic": ("sgl|sglon", "sgb|sglat"),
}
_UNUSUAL = 100  # the rank of a name that is not in `_NAMES`
_SPLIT = _UNUSUAL - 1  # parts are joined only if no usual column holds the whole
_NOT_EQUATORIAL = 200


class PositionPair(NamedTuple):
    """Two columns that could be the position. The lower the rank, the more usual their names."""

    rank: int
    lon: str
    lat: str

    def __str__(self) -> str:
        return f"{self.lon} and {self.lat}"

    @property
    def is_usual(self) -> bool:
        return self.rank < _UNUSUAL

    @property
    def is_equatorial(self) -> bool:
        return self.rank < _NOT_EQUATORIAL


def _key(name: str) -> str:
    """astropy calls the columns of a `SkyCoord` NAME.ra and so on."""
    return re.sub(r"^\w+\.(?=(ra|dec|l|b|sg[lb]|lon|lat|obstime|pm_\w+)$)", "", loose(split_unit(name)[0]))


def _is_other_quantity(key: str) -> bool:
    """Whether a name is that of a position's error, motion or the like."""
    return bool(_NOT_A_MEASUREMENT.search(key) or _NOT_A_POSITION.search(key))


def _position_ranks(table: Table, role: str) -> dict[str, int]:
    """The columns that could be ra or dec. An angle in parts goes by its first."""
    split = split_angles(table)
    parts = {name for angle in split for name in angle.names}
    leads = {angle.lead for angle in split if angle.role == role and not angle.lacking}
    ranks = {}
    for column in table.columns:
        key = _key(column.name)
        if column.name in parts:
            if column.name in leads and not _is_other_quantity(re.sub(r"(^|_)d(?=_|$)", "", key)):
                ranks[column.name] = _SPLIT
            continue
        usual = [at for at, pattern in enumerate(_NAMES[role]) if re.fullmatch(pattern, key)]
        if column.ucd.lower() in _MAIN_UCDS[role]:
            ranks[column.name] = -1
        elif usual:
            ranks[column.name] = usual[0]
        elif _is_other_quantity(key) or column.length != 1:
            continue
        elif _POSITION_WORDS[role].search(key) or column.ucd.lower() == f"pos.eq.{role}":
            ranks[column.name] = _UNUSUAL
    return ranks


def other_frame(column: Column, axis: int = 0) -> str | None:
    """The frame whose longitude, or for `axis` 1 whose latitude, a column is by its name or its UCD."""
    key = re.sub("_?deg$", "", _key(column.name))
    for frame, patterns in _OTHER_FRAMES.items():
        if re.fullmatch(patterns[axis], key) or column.ucd.lower().startswith(f"pos.{frame}.{('lon', 'lat')[axis]}"):
            return frame
    is_generic = key in (("lon", "longitude"), ("lat", "latitude"))[axis]
    return column.system.frame or None if is_generic else None


def is_equatorial_name(name: str) -> bool:
    return bool(_POSITION_WORDS["ra"].search(_key(name))) and "world" not in _key(name)


def _stem(name: str, role: str) -> str:
    return _POSITION_WORDS[role].sub("?", loose(split_unit(name)[0]), count=1)


def position_pairs(table: Table) -> list[PositionPair]:
    """Every pair of columns that could be the position, the likeliest first."""
    ras, decs = (_position_ranks(table, role) for role in ("ra", "dec"))
    pairs = []
    for ra in list(ras):
        if dec := next((name for name in decs if _stem(name, "dec") == _stem(ra, "ra")), None):
            pairs.append(PositionPair(max(ras.pop(ra), decs.pop(dec)), ra, dec))
    # Usual names that are not alike, such as ra_hours and dec_deg.
    unlike = (PositionPair(max(ras[ra], decs[dec]), ra, dec) for ra in ras for dec in decs)
    pairs += [pair for pair in unlike if pair.is_usual]
    frames = [[(other_frame(column, axis), column.name) for column in table.columns] for axis in (0, 1)]
    for (frame, lon), (other, lat) in product(*([it for it in axis if it[0]] for axis in frames)):
        if frame == other:
            pairs.append(PositionPair(_NOT_EQUATORIAL + (frame != "galactic"), lon, lat))
    return sorted(pairs, key=lambda pair: pair.rank)


def usual_columns(table: Table, role: str) -> Iterator[str]:
    """The columns whose name or UCD makes it plain that they play a role such as "id", the likeliest first."""
    main = [column.name for column in table.columns if column.ucd.lower() in _MAIN_UCDS.get(role, ())]
    if len(main) == 1:
        yield main[0]
    for pattern in _NAMES[role]:
        found = [column.name for column in table.columns if re.fullmatch(pattern, _key(column.name))]
        if len(found) == 1:
            yield found[0]
        elif found and role in ("ra", "dec", "mag", "flux"):
            raise ambiguous(table, role, found)


def usual_column(table: Table, role: str) -> str | None:
    """The likeliest of `usual_columns`."""
    return next(usual_columns(table, role), None)


def lone_position(table: Table, role: str) -> str | None:
    """The column for ra or dec where no pair shows it."""
    split = [name for name, rank in _position_ranks(table, role).items() if rank == _SPLIT]
    return usual_column(table, role) or (split[0] if len(split) == 1 else None)


def magnitude_columns(table: Table) -> list[str]:
    """Every column that looks like a magnitude."""
    return [
        column.name
        for column in table.columns
        if ("mag" in (key := _key(column.name)) or column.unit == "mag" or re.fullmatch("[ugrizbvjhk]|[jhk]_m", key))
        and not _NOT_A_MEASUREMENT.search(key)
    ]


def flux_columns(table: Table) -> list[str]:
    """Every column that looks like a flux by its name, or if there is none, by its unit."""
    columns = [column for column in table.columns if not _NOT_A_MEASUREMENT.search(_key(column.name))]
    named = [column.name for column in columns if "flux" in _key(column.name)]
    return named or [column.name for column in columns if re.search("(?i)jy$|magg|mgy", column.unit)]


def in_band(names: list[str], band: str) -> list[str]:
    """Those of some columns whose name is a band's, but for words such as "mag" and "psf"."""
    found = [name for name in names if band_in(_key(name)) == loose(band)]
    same_case = [name for name in found if name == f"{band}mag"]  # Gmag and gmag are two bands
    return same_case if same_case and len(set(map(loose, found))) == 1 else found


def ambiguous(table: Table, role: str, names: list[str]) -> InputError:
    """The error for a role that several columns could play."""
    listed = ", ".join(names[:12]) + (" and more" if len(names) > 12 else "")
    return InputError(
        f"{table.path} has more than one column that could be {role}: {listed}", how_to_name(role, names[0])
    )


def how_to_name(role: str, example: str = "NAME") -> Message:
    """The remedy for a column that was not found."""
    return Message("choose with {}", Setting("columns", {role: example}))
