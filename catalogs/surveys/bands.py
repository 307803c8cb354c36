"""The common photometric bands, and the columns of any table that are named after them."""

import math
import re
from collections.abc import Mapping

from catalogs.tables import Table
from catalogs.tables.table import loose, split_unit

# Roughly the middle of each band. Sloan's and Johnson's bands of one letter are close enough to share an entry.
WAVELENGTHS_NM = {
    "u": 355, "b": 440, "g": 477, "bp": 511, "v": 550, "r": 623, "i": 763, "rp": 777, "z": 913, "y": 1000,
    "j": 1235, "h": 1662, "k": 2159, "ks": 2159, "w1": 3353, "w2": 4603,
}  # fmt: skip
_GAIA_G = re.compile(r"Gmag|phot_g_.*")
_GAIA_G_NM = 622
# A lone b, y or z is more often a coordinate. Letters are taken for bands only if this many of these stand together.
_BAND_LETTERS = set("ugrivjhk")
_LEAST_LETTERS = 3


def band_in(name: str) -> str:
    """What is left of a column's name without words such as "mag" and "psf"."""
    return re.sub("magnitude|mag|flux|psf|mean|phot|_m$|[_.]", "", loose(split_unit(name)[0]))


def is_common_name(name: str) -> bool:
    """Whether any catalog might give a brightness this name, as with r, Jmag and g_flux."""
    return bool(re.fullmatch(r"(mag_?)?[a-z]s?(_?(mag|flux))?", loose(name)))


def band_columns(table: Table) -> dict[str, float]:
    """The columns that are named after a common band, with its wavelength in nm."""
    names = [column.name for column in table.columns if band_in(column.name) in WAVELENGTHS_NM]
    if len(_BAND_LETTERS & set(map(loose, names))) < _LEAST_LETTERS:
        names = [name for name in names if loose(name) != band_in(name)]
    return {name: _GAIA_G_NM if _GAIA_G.fullmatch(name) else WAVELENGTHS_NM[band_in(name)] for name in names}


def nearest(wavelengths_nm: Mapping[str, float], wanted_nm: float) -> str:
    """The name whose wavelength is nearest by ratio; of equals, the first."""
    return min(wavelengths_nm, key=lambda name: abs(math.log(wavelengths_nm[name] / wanted_nm)))
