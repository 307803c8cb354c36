"""Look at the stars of each field: how many there are, where it has none, and where it is much deeper."""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from catalogs.regions.region import Region
from catalogs.sky.sphere import ARCMIN, SKY_DEG2, normalised, ra_dec_deg, separation_rad, tangent_frame
from indexer.coverage.sky_fields import (
    NEIGHBOURS,
    SkyField,
    StarSpacings,
    asked_fields,
    asked_region,
    numbered,
    touching_groups,
    tree_of,
)
from indexer.coverage.stars import IndexStars
from indexer.evaluation.placing import footprint_of
from solver.index.reader import Index

_SAMPLE_STARS = 30_000  # of a field, or of a whole index, show its outline well enough
# A field is judged at evenly spread *places*. All the fields share this many, within these limits for each.
_PLACES = 150_000
_PLACES_PER_FIELD = (64, 12_000)
_TOUCHING = 1.5  # places are neighbours within this many times their usual distance
GOLDEN_ANGLE_RAD = math.pi * (3 - math.sqrt(5))
# A circle with no star is part of a hole if the field's sparsest stars would put this many in it. Half of the circle
# may lie outside the field, and chance then leaves it empty once in ten million times.
_MISSING_STARS = 32
_SPARSEST_RANK = 12  # so many stars must share a spacing for it to count as that of a part of the field
_HOLE_STARS = 2 * _SPARSEST_RANK  # fewer stars cannot outline a hole
# A deep part has this many stars, and a spacing so many times smaller than in the shallowest fifth of its field.
_DEEP_STARS = 50
_DEEP_CONTRAST = 3.0
_SHALLOW_QUANTILE = 0.8
_MOST_DEEP_PARTS = 5
_PATCH_STARS = 12
_SPARSEST_PATCH = 3  # its spacing, in diameters of the largest pattern or in the median spacing
_SURVEY_SHARE = 0.1  # of the sky; an index that covers more is a survey, and is judged as a whole


class Void(NamedTuple):
    """A part of an asked field that has no stars, and a circle around it.

    If it curves around stars, the circle is the widest that fits inside it.
    """

    centre: np.ndarray
    radius_rad: float
    area_deg2: float


class FieldSurvey(NamedTuple):
    field: SkyField
    stars: int
    area_deg2: float
    voids: list[Void]
    places: np.ndarray  # unit vectors, spread evenly over the part that has stars
    room_rad: np.ndarray  # from each place to the edge of that part
    empty_places: np.ndarray  # those in its voids
    is_centre_empty: bool
    deep_parts: list["FieldSurvey"]

    @property
    def widest_frame_deg(self) -> float:
        """The width of the widest square that fits among its stars at any angle."""
        return math.degrees(math.sqrt(2) * self.room_rad.max(initial=0))

    @property
    def empty_share(self) -> float:
        return min(sum(void.area_deg2 for void in self.voids) / self.area_deg2, 1.0)


class IndexSurvey(NamedTuple):
    """`fields` is empty if the index is one even field without a name. `voids` are those of all the asked sky."""

    region: Region | None
    fields: list[FieldSurvey]
    voids: list[Void]
    stars: IndexStars | None  # all of them, if there are fields


def stars_of(field: SkyField, stars: IndexStars) -> np.ndarray:
    """The numbers of a field's stars."""
    near = stars.in_cone(field.centre, field.radius_rad)
    return near[field.holds(stars.vectors(near))] if field.outline else near


@cache
def _spiral(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The radii and the directions of points that fill the unit disc evenly. The first is its centre."""
    bearings = np.arange(count) * GOLDEN_ANGLE_RAD
    return np.sqrt(np.arange(count) / count), np.column_stack([np.sin(bearings), np.cos(bearings)])


def _places(field: SkyField, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors that fill a field's cone evenly, and their angles from its centre."""
    radii, directions = _spiral(count)
    angles = 2 * np.arcsin(radii * math.sin(field.radius_rad / 2))
    local = np.column_stack([directions * np.sin(angles)[:, None], np.cos(angles)])
    return local @ tangent_frame(*map(float, ra_dec_deg(field.centre))), angles


def _filled(places: np.ndarray, inside: np.ndarray, to_rim_rad: np.ndarray) -> np.ndarray:
    """The places that are `inside`, and those in the gaps that they enclose. A patch has many such gaps by chance."""
    outside = np.flatnonzero(~inside)
    reach = _TOUCHING * to_rim_rad[0] * math.sqrt(math.pi / len(places))
    labels, _ = touching_groups(tree_of(places[outside]), reach)
    filled = np.ones(len(places), bool)
    filled[outside] = ~np.isin(labels, labels[to_rim_rad[outside] < reach])
    return filled


def _voids(near: StarSpacings, places: np.ndarray, place_deg2: float) -> Iterator[tuple[Void, np.ndarray]]:
    """Each void among some places, with its rows. It is a union of overlapping circles that have no star."""
    sparsest = np.partition(near.spacings, -_SPARSEST_RANK)[-_SPARSEST_RANK]
    least_radius = sparsest * math.sqrt(_MISSING_STARS / NEIGHBOURS)
    clear = near.tree.query(places)[0]
    seeds = np.flatnonzero(clear > least_radius)
    if not len(seeds):
        return
    place_side = math.radians(math.sqrt(place_deg2))
    tree = tree_of(places[seeds])
    labels, _ = touching_groups(tree, _TOUCHING * place_side)
    lengths, nearest = tree.query(places)
    is_empty = lengths <= clear[seeds][nearest]
    for label in range(labels.max() + 1):
        rows = np.flatnonzero(is_empty & (labels[nearest] == label))
        centre = normalised(places[rows].sum(axis=0) + 1e-9 * places[rows[0]])
        radius_rad = float(separation_rad(places[rows], centre).max()) + place_side / 2
        if near.tree.query(centre)[0] < least_radius / 2:
            widest = rows[clear[rows].argmax()]
            centre, radius_rad = places[widest], 2 * math.asin(min(clear[widest] / 2, 1))
        yield Void(centre, radius_rad, len(rows) * place_deg2), rows


def _deep_parts(field: SkyField, near: StarSpacings, places: np.ndarray) -> list[SkyField]:
    if field.kind == "deep part" or len(near.spacings) < _DEEP_STARS or not len(places):
        return []
    widest = np.quantile(near.tree.query(places, [NEIGHBOURS])[0], _SHALLOW_QUANTILE) / _DEEP_CONTRAST
    if np.count_nonzero(near.spacings <= widest) < _DEEP_STARS:
        return []
    parts = near.patches("deep part", widest, _DEEP_STARS)[:_MOST_DEEP_PARTS]
    return [part._replace(name=f"{field.name}, {part.name}") for part in numbered(parts)]


def _survey(field: SkyField, stars: IndexStars, count: int) -> FieldSurvey:
    own = np.sort(stars_of(field, stars))
    places, angles = _places(field, count)
    place_deg2 = SKY_DEG2 * math.sin(field.radius_rad / 2) ** 2 / count
    inside = field.holds(places) if field.is_asked else _filled(places, field.holds(places), field.radius_rad - angles)
    area_deg2 = max(int(inside.sum()), 1) * place_deg2
    usable = inside & bool(len(own))
    voids = [] if len(own) else [Void(field.centre, field.radius_rad, area_deg2)]
    parts: list[SkyField] = []
    if len(own) >= _HOLE_STARS:
        near = StarSpacings(stars.vectors(own[:: math.ceil(len(own) / _SAMPLE_STARS)]))
        for void, rows in _voids(near, places[inside], place_deg2) if field.is_asked else ():
            voids.append(void)
            usable[np.flatnonzero(inside)[rows]] = False
        parts = _deep_parts(field, near, places[usable])
    room_rad = field.radius_rad - angles[usable]
    if usable.any() and not usable.all():
        room_rad = np.minimum(room_rad, tree_of(places[~usable]).query(places[usable])[0])
    deep_parts = [_survey(part, stars, count) for part in parts]
    is_centre_empty = bool(inside[0] and not usable[0])
    empty = places[inside & ~usable]
    return FieldSurvey(field, len(own), area_deg2, voids, places[usable], room_rad, empty, is_centre_empty, deep_parts)


def _surveys(fields: list[SkyField], stars: IndexStars) -> list[FieldSurvey]:
    count = int(np.clip(_PLACES // len(fields), *_PLACES_PER_FIELD))
    return [_survey(field, stars, count) for field in fields]


def _patches(index: Index, sample: IndexStars) -> list[SkyField]:
    if len(sample) < _PATCH_STARS:
        return []
    near = StarSpacings(sample.vectors(np.arange(len(sample))))
    largest_pattern = max(tier.diameter_arcmin[1] for tier in index.tiers) * ARCMIN
    return numbered(
        near.patches("patch", _SPARSEST_PATCH * max(largest_pattern, np.median(near.spacings)), _PATCH_STARS)
    )


def survey_index(index: Index) -> IndexSurvey:
    """Find the fields of an index, and look at each.

    They are those of its region. If that is one field without a name, or there is none, they are the separate patches
    of its stars. A lone field is listed only if a part of it is much deeper than the rest.
    """
    region = asked_region(index)
    asked = asked_fields(region) if region else []
    if len(asked) > 1 or (region and region.all_targets):
        stars = IndexStars(index.tiers)
        fields = _surveys(asked, stars)
        return IndexSurvey(region, fields, [void for it in fields for void in it.voids], stars)
    is_survey = footprint_of(index).area_deg2 > _SURVEY_SHARE * SKY_DEG2
    if is_survey and not asked:
        return IndexSurvey(region, [], [], None)
    sample = IndexStars(index.tiers, _SAMPLE_STARS)
    patches = [] if is_survey else _patches(index, sample)
    lone = asked or patches
    first_look = _surveys(lone, sample) if len(lone) == 1 else []
    voids = [void for it in first_look for void in it.voids]
    if len(patches) > 1 or (not is_survey and any(it.deep_parts for it in first_look)):
        stars = IndexStars(index.tiers)
        return IndexSurvey(region, _surveys(patches if len(patches) > 1 else lone, stars), voids, stars)
    return IndexSurvey(region, [], voids, None)
