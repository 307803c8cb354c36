"""The separate fields that an index was asked to cover, and the patches that its stars form."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from catalogs.base.errors import InputError
from catalogs.base.groups import linked_groups
from catalogs.regions.moc import load_moc
from catalogs.regions.region import Region, as_region
from catalogs.sky.sphere import normalised, ra_dec_deg, separation_rad, unit_vectors
from indexer.recipe.places import placed_recipes
from solver.index.reader import Index

if TYPE_CHECKING:
    from scipy.spatial import KDTree

Kind = Literal["target", "cone", "box", "MOC part", "patch", "deep part"]

NEIGHBOURS = 8  # the *spacing* at a point is the distance to this many stars; fewer would leave chance gaps in a patch
# A MOC's parts are found among this many cells for each of its ranges, within these limits.
_CELLS_PER_RANGE = 64
_MOC_CELLS = (20_000, 600_000)
_LONGEST_LINK = 10  # in spacings of the denser end; a longer link leads to another patch
_PATCH_REACH = 0.6  # in spacings: most of the sky between a patch's stars is this close to one of them


class SkyField(NamedTuple):
    """A part of the sky, in a cone. `outline` says which of the cone's unit vectors belong to it, if not all do."""

    name: str
    kind: Kind
    centre: np.ndarray
    radius_rad: float
    outline: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def is_asked(self) -> bool:
        """Whether the recipe asked for it. Other fields are found among the stars."""
        return self.kind not in ("patch", "deep part")

    def holds(self, vectors: np.ndarray) -> np.ndarray:
        """Which of some unit vectors in its cone belong to it."""
        return self.outline(vectors) if self.outline and len(vectors) else np.ones(len(vectors), bool)


def _groups(count: int, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The group of each of `count` points, and the points of each group, when some pairs of them are linked."""
    labels = linked_groups(count, np.array([first, second], np.int64))
    return labels, np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def tree_of(vectors: np.ndarray) -> "KDTree":
    """SciPy is loaded only here, since the report of a survey has no need of it."""
    from scipy.spatial import KDTree

    return KDTree(vectors, balanced_tree=False)


def touching_groups(tree: "KDTree", reach: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The group of each point of a tree, and the points of each group, if those within `reach` belong together."""
    return _groups(tree.n, *tree.query_pairs(reach, output_type="ndarray").T)


def _around(kind: Kind, vectors: np.ndarray, pad_rad: float, outline: Callable[[np.ndarray], np.ndarray]) -> SkyField:
    centre = normalised(vectors.sum(axis=0) + 1e-9 * vectors[0])  # the sum alone may be zero
    return SkyField("", kind, centre, min(float(separation_rad(vectors, centre).max()) + pad_rad, math.pi), outline)


def in_region(region: Region, vectors: np.ndarray) -> np.ndarray:
    return region.contains(*ra_dec_deg(vectors))


def _moc_parts(shape: Region) -> Iterator[SkyField]:
    moc = load_moc(shape.moc_file or str(shape.moc))
    cones = moc.covering_cones(int(np.clip(_CELLS_PER_RANGE * len(moc.starts), *_MOC_CELLS)))
    centres = cones.centres
    cell_radius_rad = math.radians(cones.radii_deg[0])
    tree = tree_of(centres)
    labels, groups = touching_groups(tree, 2 * cell_radius_rad)

    def outline(label: int, vectors: np.ndarray) -> np.ndarray:
        inside = np.array(moc.contains(*ra_dec_deg(vectors)))
        inside[inside] = labels[tree.query(vectors[inside])[1]] == label
        return inside

    for label, cells in enumerate(groups):
        yield _around("MOC part", centres[cells], cell_radius_rad, partial(outline, label))


def numbered(fields: list[SkyField]) -> list[SkyField]:
    """The fields with made-up names, such as "cone 2"."""
    counts: Counter[str] = Counter()
    named = []
    for field in fields:
        counts[field.kind] += 1
        named.append(field._replace(name=f"{field.kind} {counts[field.kind]}"))
    return named


def asked_region(index: Index) -> Region | None:
    """The region of an index's recipe; None if it has none, or if it needs a MOC whose file is lost."""
    if not (given := ((index.manifest["recipe"] or {}).get("curate") or {}).get("region")):
        return None
    try:
        region: Region | None = as_region(given)
        if region and any(shape.moc_file for shape in region.shapes):
            recipe = placed_recipes(index.path, index.manifest)[0].recipe
            if region := recipe.curate.region and recipe.curate.region.anchored(recipe.base):
                region.area_deg2()  # reads each file
    except InputError:
        return None
    return region


def asked_fields(region: Region) -> list[SkyField]:
    """The region's targets in their order, and then its cones, its boxes and the separate parts of its MOCs."""
    targets = [
        SkyField(it.name, "target", unit_vectors(it.ra, it.dec), math.radians(it.radius_deg))
        for it in region.all_targets
    ]
    others: list[SkyField] = []
    for shape in region.shapes:
        if shape.moc:
            others += _moc_parts(shape)
        elif shape.cone or shape.box:
            cone = shape.bounding_cone()
            outline = partial(in_region, shape) if shape.box else None
            others.append(
                SkyField("", "box" if shape.box else "cone", cone.centre, math.radians(cone.radius_deg), outline)
            )
    return targets + numbered(others)


class StarSpacings:
    """The nearest neighbours of more than `NEIGHBOURS` stars, which are given as unit vectors. Lengths are chords."""

    def __init__(self, vectors: np.ndarray) -> None:
        self.tree = tree_of(vectors)
        self._vectors = vectors
        self._lengths, self._others = self.tree.query(vectors, NEIGHBOURS + 1)
        self.spacings = self._lengths[:, -1]

    def patches(self, kind: Kind, widest_spacing: float, least_stars: int) -> list[SkyField]:
        """The connected groups of the stars that have at most some spacing, the one with the most stars first."""
        own = self.spacings[:, None]
        others = self.spacings[self._others]
        is_link = np.maximum(own, others) <= widest_spacing
        is_link &= self._lengths <= _LONGEST_LINK * np.minimum(own, others)
        labels, groups = _groups(len(own), np.nonzero(is_link)[0], self._others[is_link])

        def outline(label: int, vectors: np.ndarray) -> np.ndarray:
            lengths, nearest = self.tree.query(vectors)
            return (labels[nearest] == label) & (lengths <= _PATCH_REACH * self.spacings[nearest])

        large = sorted((stars for stars in groups if len(stars) >= least_stars), key=len, reverse=True)
        return [_around(kind, self._vectors[stars], 1e-9, partial(outline, labels[stars[0]])) for stars in large]
