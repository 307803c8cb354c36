"""A tier as compiled code sees it, and the packing of its patterns. `docs/index-format.md` is the specification."""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from catalogs.base.jit import inline_kernel, kernel, wide, with_intrinsic
from catalogs.sky.keys import START, STOP, cone_sine, vector_of
from catalogs.sky.quadtree import NODE_COLUMNS, cone_ranges
from catalogs.sky.vectors import Vector, chord_squared, row_vector
from solver.codes import (
    MAX_PATTERN_STARS,
    MIRROR_SHIFT,
    OFFSET_BITS,
    bin_and_offsets,
    code_point,
    diameter_step,
    make_canonical,
    pair_frame,
)

# Kernels take any number of tiers as one array of these records, which name the mapped arrays by address. A list of
# arrays would have to be boxed and reference-counted on every call, and that costs more than an easy solve.
# Tiers of one index have the same `family`. They are `mixed` if they may differ in their catalog and their footprint.
ADDRESSED = ("keys", "mags", "tree", "bins", "words", "members", "far")
TIER_RECORD = np.dtype(
    [(name, np.int64) for name in (*ADDRESSED, "stars", "nodes", "bin_count", "patterns", "far_rows")]
    + [(name, np.int64) for name in ("size", "grid", "star_bits", "family", "mixed")]
    + [(name, np.float64) for name in ("chord_low", "chord_high", "mag_step", "error_rad")]
    + [("stars_per_sr", np.float64), ("free_tolerance", np.float64)],
    align=True,
)
TierRecord = Any  # one element of an array of TIER_RECORD


class TierArrays(NamedTuple):
    keys: np.ndarray
    mags: np.ndarray
    tree: np.ndarray
    bins: np.ndarray
    words: np.ndarray
    members: np.ndarray
    far: np.ndarray


def _llvm_array_at(_typing_context: Any, address: Any, shape: Any, element: Any) -> Any:
    """A kernel that keeps no reference counts cannot call `numba.carray`."""
    from numba.core import cgutils, types

    array_type = types.Array(element.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        array = context.make_array(array_type)(context, builder)
        sizes = cgutils.unpack_tuple(builder, arguments[1])
        item = context.get_constant(types.intp, element.dtype.bitwidth // 8)
        strides = [item] if len(sizes) == 1 else [builder.mul(sizes[1], item), item]
        data = builder.inttoptr(arguments[0], array.data.type)
        context.populate_array(array, data=data, shape=sizes, strides=strides, itemsize=item, meminfo=None)
        return array._getvalue()

    return array_type(address, shape, element), generate


@with_intrinsic(_llvm_array_at, pointer=numba.types.voidptr)
def _array_at(address: int, shape: tuple[int, ...], element: Any) -> np.ndarray:
    """The array that starts at an address. It does not own its memory."""
    pointer: Any = np.uintp(address)
    return numba.carray(pointer, shape, element)


@inline_kernel
def arrays_of(tier: TierRecord) -> TierArrays:
    return TierArrays(
        keys=_array_at(tier.keys, (tier.stars,), np.int64),
        mags=_array_at(tier.mags, (tier.stars,), np.uint16),
        tree=_array_at(tier.tree, (tier.nodes, wide(NODE_COLUMNS)), np.uint32),
        bins=_array_at(tier.bins, (tier.bin_count + 1,), np.uint32),
        words=_array_at(tier.words, (tier.patterns,), np.uint32),
        members=_array_at(tier.members, (tier.patterns,), np.int64),
        far=_array_at(tier.far, (tier.far_rows, tier.size), np.uint32),
    )


@inline_kernel
def far_mark(star_bits: int) -> int:
    """The mask of star A's number. No star has this number, so it marks a pattern whose stars are a row of `far`."""
    return (1 << star_bits) - 1


@inline_kernel
def _relative_bits(star_bits: int, size: int) -> int:
    return min((64 - star_bits) // (size - 1), 32)


@inline_kernel
def pack_members(stars: np.ndarray, size: int, star_bits: int) -> tuple[int, bool]:
    """Star A's number and the others' relative to it, in 64 bits; and whether they fit."""
    bits = _relative_bits(star_bits, size)
    bias = 1 << (bits - 1)
    packed = first = wide(stars[0])
    fits = True
    for at in range(1, size):
        relative = wide(stars[at]) - first + bias
        fits &= 0 <= relative < 2 * bias
        packed |= relative << (star_bits + (at - 1) * bits)
    return packed, fits


@inline_kernel
def unpack_members(tier: TierRecord, pattern: int, stars: np.ndarray) -> bool:
    """Fill `stars` with a pattern's star numbers. False if the file names a star that does not exist."""
    arrays = arrays_of(tier)
    first = arrays.members[pattern] & far_mark(tier.star_bits)
    rest = arrays.members[pattern] >> tier.star_bits
    if first == far_mark(tier.star_bits):
        if not 0 <= rest < tier.far_rows:
            return False
        for at in range(tier.size):
            stars[at] = arrays.far[rest, at]
    else:
        bits = _relative_bits(tier.star_bits, tier.size)
        bias = 1 << (bits - 1)
        stars[0] = first
        for at in range(1, tier.size):
            relative = rest & (2 * bias - 1)
            stars[at] = first + relative - bias
            rest >>= bits
    exist = True
    for at in range(tier.size):
        exist &= 0 <= stars[at] < tier.stars
    return exist


class Packing(NamedTuple):
    """What a pattern's stored form depends on."""

    size: int  # stars per pattern
    grid: int
    star_bits: int
    chord_low: float
    chord_high: float


class PackedPatterns(NamedTuple):
    """Patterns in stored form, in any order."""

    bins: np.ndarray  # uint32
    words: np.ndarray  # uint32
    members: np.ndarray  # int64
    far: np.ndarray  # uint32 (rows, size): the stars of patterns that are too far apart in number to pack


@inline_kernel
def _pack_rows(
    patterns: np.ndarray,
    vectors: np.ndarray,
    numbers: np.ndarray,
    packing: Packing,
    out: PackedPatterns,
    code: np.ndarray,
    stars: np.ndarray,
) -> int:
    """Fill `out`, with `code` and `stars` as room for one pattern. Returns the number of far patterns."""
    size = packing.size
    far_rows = 0
    for row in range(len(patterns)):
        a = row_vector(vectors, patterns[row, 0])
        b = row_vector(vectors, patterns[row, 1])
        frame = pair_frame(a, b)
        for at in range(size):
            stars[at] = numbers[patterns[row, at]]
        for at in range(size - 2):
            code[2 * at], code[2 * at + 1] = code_point(frame, row_vector(vectors, patterns[row, at + 2]))
        mirrored = make_canonical(code, stars, size)
        out.bins[row], offsets = bin_and_offsets(code, 2 * (size - 2), packing.grid)
        diameter = diameter_step(math.sqrt(chord_squared(a, b)), packing.chord_low, packing.chord_high)
        out.words[row] = offsets | (diameter << OFFSET_BITS) | (wide(mirrored) << MIRROR_SHIFT)
        out.members[row], fits = pack_members(stars, size, packing.star_bits)
        if not fits:
            out.members[row] = (far_rows << packing.star_bits) | far_mark(packing.star_bits)
            for at in range(size):
                out.far[far_rows, at] = stars[at]
            far_rows += 1
    return far_rows


@kernel
def pack_patterns(patterns: np.ndarray, vectors: np.ndarray, numbers: np.ndarray, packing: Packing) -> PackedPatterns:
    """Code patterns given as rows of `vectors`, A and B first. `numbers` are those rows' numbers in the tier."""
    count, size = patterns.shape
    out = PackedPatterns(
        np.empty(count, np.uint32),
        np.empty(count, np.uint32),
        np.empty(count, np.int64),
        np.empty((count, size), np.uint32),
    )
    code = np.empty(2 * MAX_PATTERN_STARS)
    stars = np.empty(size, np.int64)
    if size == 4:  # the usual size, for which the compiler then unrolls the loops
        of_quads = Packing(4, packing.grid, packing.star_bits, packing.chord_low, packing.chord_high)
        far_rows = _pack_rows(patterns, vectors, numbers, of_quads, out, code, stars)
    else:
        far_rows = _pack_rows(patterns, vectors, numbers, packing, out, code, stars)
    return PackedPatterns(out.bins, out.words, out.members, out.far[:far_rows])


@kernel
def members_of(tiers: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """The star numbers of some patterns of `tiers[0]`; a row of -1 where the file is damaged."""
    tier = tiers[0]
    members = np.empty((len(patterns), tier.size), np.int64)
    stars = np.empty(tier.size, np.int64)
    for row in range(len(patterns)):
        whole = unpack_members(tier, patterns[row], stars)
        for at in range(tier.size):
            members[row, at] = stars[at] if whole else -1
    return members


@kernel
def stars_in_cone(
    keys: np.ndarray, tree: np.ndarray, centre: Vector, radius_rad: float, scratch: np.ndarray
) -> np.ndarray:
    """The numbers of the stars in a cone, in no particular order."""
    ranges = cone_ranges(tree, len(keys), centre, radius_rad, scratch)
    room = count = 0
    for part in range(ranges):
        room += scratch[part, STOP] - scratch[part, START]
    found = np.empty(room, np.int64)
    marks = np.empty(room, np.int64)  # each star's key, and then whether it is inside
    for part in range(ranges):
        for star in range(scratch[part, START], scratch[part, STOP]):
            found[np.uintp(count)] = star
            marks[np.uintp(count)] = keys[np.uintp(star)]
            count += 1
    limit = (2 * cone_sine(radius_rad / 2)) ** 2
    for at in range(room):  # on its own, this loop is vectorised
        marks[at] = chord_squared(vector_of(marks[at]), centre) <= limit
    count = 0
    for at in range(room):
        found[np.uintp(count)] = found[at]
        count += marks[at]
    return found[:count]


@kernel
def stars_in_cones(tiers: np.ndarray, centre: Vector, radius_rad: float, scratch: np.ndarray) -> list[np.ndarray]:
    """`stars_in_cone` for each of some records."""
    return [stars_in_cone(arrays_of(tier).keys, arrays_of(tier).tree, centre, radius_rad, scratch) for tier in tiers]
