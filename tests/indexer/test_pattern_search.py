"""The search for patterns, beside a plain statement of its rule, on simulated stars."""

import itertools
import math
from collections import defaultdict

import healpy
import numpy as np
import pytest

from catalogs.runs import in_sky_order
from catalogs.sky.healpix import ring_layout
from catalogs.sky.keys import Node, node_of, vectors_of_keys
from catalogs.sky.quadtree import build_tree
from catalogs.stars import Stars
from indexer.building.outlines import store_outline
from indexer.building.pattern_stage import tile_patterns
from indexer.building.tiles import tile_cells, tile_shape
from indexer.recipe.settings import TierSettings
from solver.index.reader import chords
from tests.skies import random_stars


def pairs_by_cell(vectors, tier):
    """For each cell, its pairs with their chord and inner stars. The vectors are in order of brightness."""
    low, high = chords(tier.diameter_arcmin)
    apart = np.linalg.norm(vectors[:, None] - vectors, axis=-1)
    pairs = defaultdict(list)
    for b, a in zip(*np.nonzero(np.tril((low <= apart) & (apart <= high))), strict=True):
        inner = np.flatnonzero(((vectors - vectors[a]) * (vectors - vectors[b])).sum(axis=1) < 0).tolist()
        pairs[healpy.vec2pix(tier.cell_nside, *(vectors[a] + vectors[b]))].append((a, b, apart[a, b], inner))
    return pairs


def plain_patterns(vectors, tier, cells, owned):
    pairs = pairs_by_cell(vectors, tier)
    low, high = chords(tier.diameter_arcmin)
    uses = np.zeros(len(vectors), int)
    made, barred, kept = defaultdict(set), set(), []

    def brightest(cell, cap, widest):
        found = []
        for a, b, chord, inner in pairs[cell]:
            if chord <= widest and max(uses[a], uses[b]) < cap and (a, b) not in barred:
                free = [star for star in inner if uses[star] < cap]
                choices = (
                    (a, b, *others, star)
                    for at, star in enumerate(free)
                    for others in sorted(itertools.combinations(free[:at], tier.stars_per_pattern - 3), key=reverse)
                )
                found += itertools.islice((stars for stars in choices if stars not in made[cell]), 1)
        return min(found, key=max, default=None)

    def one_pass(cap, widest, fresh_pairs):
        before = uses.sum()
        for cell, is_owned in zip(cells, owned, strict=True):
            if len(made[cell]) < tier.passes and (stars := brightest(cell, cap, widest)):
                made[cell].add(stars)
                uses[list(stars)] += 1
                barred.update([stars[:2]] * fresh_pairs)
                kept.extend([stars] * int(is_owned))
        return uses.sum() > before

    for number in range(tier.passes):
        if number == tier.compact_passes:
            barred.clear()
        one_pass(tier.max_reuse, low + (high - low) / 4 if number < tier.compact_passes else high, True)
    barred.clear()
    rise = math.ceil((tier.highest_reuse - tier.max_reuse) / 3)
    for step in (1, 2, 3) if rise else ():
        while one_pass(min(tier.max_reuse + step * rise, tier.highest_reuse), high, False):
            pass
    return kept


def reverse(stars):
    return stars[::-1]


CASES = {
    "the paper's": (400, (10, 10), 0.25, {}),
    "at the pole": (400, (0, 90), 0.25, {}),
    "where the projection changes": (400, (89.9, 41.8), 0.25, {}),
    "at the edge of a southern face": (400, (270, -70), 0.25, {}),
    "sparse": (150, (200, -20), 0.3, {}),
    "crowded": (200, (30, 5), 0.05, {"passes": 40}),
    "triangles": (300, (10, 10), 0.25, {"stars_per_pattern": 3}),
    "quints": (400, (10, 10), 0.25, {"stars_per_pattern": 5}),
    "compact": (400, (10, 10), 0.25, {"compact_passes": 5}),
    "many passes": (60, (10, 10), 0.1, {"passes": 200, "max_reuse": 100}),
    "a narrow range": (500, (10, 10), 0.15, {"diameter_arcmin": (4, 4.05), "passes": 4}),
    "small cells": (300, (10, 10), 0.1, {"nside": 5000, "stars_per_cell": 1, "passes": 2}),
    "large cells": (700, (10, 10), 0.5, {"nside": 120, "stars_per_cell": 255, "passes": 60}),
    "the whole sky": (120, (0, 0), 180, {"nside": 1, "diameter_arcmin": (2800, 4000)}),
    "wide": (400, (0, 0), 180, {"nside": 3, "diameter_arcmin": (1400, 2000)}),
}


@pytest.mark.slow
@pytest.mark.parametrize(("count", "centre", "radius_deg", "settings"), CASES.values(), ids=CASES)
def test_a_tile_gets_the_patterns_of_the_plain_rule(count, centre, radius_deg, settings):
    tier = TierSettings(**{"diameter_arcmin": (4, 5.6)} | settings)
    table = random_stars(count, *centre, radius_deg)
    stars = in_sky_order(Stars(table["ra"], table["dec"], table["mag"].astype(np.float32)))
    tree = build_tree(stars.keys)
    stars.keys.flags.writeable = tree.flags.writeable = False
    level = 0 if radius_deg > 1 else 5
    tile = Node(node_of(stars.keys[count // 2], level), level)
    cells = tile_cells(tile_shape(tier, tile))
    order = np.argsort(stars.mag, kind="stable")
    expected = plain_patterns(vectors_of_keys(stars.keys[order]), tier, cells.numbers, cells.owned)
    assert len(expected) > 10
    assert tile_patterns(stars.keys, stars.mag, tree, tier, tile).tolist() == order[np.array(expected)].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("nside", [1, 2, 3, 5, 21, 156, 7040])
def test_a_cells_border_stays_near_its_outline(nside):
    rings = {1, 2, 3, 7, nside // 2, nside - 1, nside, nside + 1, 2 * nside, 3 * nside, 3 * nside + 1, 4 * nside - 1}
    outline = np.empty((2, 3))
    for number in rings & set(range(1, 4 * nside)):
        ring = ring_layout(nside, number)
        for place in {0, 1, ring.cells // 11, ring.cells // 8, ring.cells // 4 - 1, ring.cells - 1}:
            cell = ring.first_cell + place
            stray = store_outline(outline, nside, number, place, tuple(map(float, healpy.pix2vec(nside, cell))))
            border = healpy.boundaries(nside, cell, step=8)
            assert np.abs(np.abs(outline @ border).max(axis=0) - 0.5).max() < 0.8 * stray + 0.1 * (stray > 0.5)
