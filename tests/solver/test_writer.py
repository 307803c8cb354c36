"""The order of a tier's patterns, on simulated pieces."""

import numpy as np
import pytest

from catalogs.spill import spill_arrays
from solver.codes import bin_count
from solver.index.layout import Packing, far_mark
from solver.index.reader import mapped_arrays
from solver.index.writer import write_patterns

PACKING = Packing(size=4, grid=22, star_bits=20, chord_low=0.1, chord_high=0.2)


@pytest.mark.parametrize(("memory_bytes", "threads"), [(10**9, 1), (10**9, 3), (200_000, 2), (1, 8)])
def test_patterns_are_ordered_by_bin_and_then_as_they_came(tmp_path, memory_bytes, threads):
    rng = np.random.default_rng(0)
    mark = far_mark(PACKING.star_bits)
    bin_total = bin_count(PACKING.grid, PACKING.size)
    bins, members, far, pieces = [], [], [], []
    for number, count in enumerate([9000, 0, 20_000, 3, 5000]):
        bins.append((bin_total * rng.uniform(size=count) ** 3).astype(np.uint32))
        packed = rng.integers(0, mark, count)
        far_rows = np.arange(len(packed[::50]))
        packed[::50] = far_rows << PACKING.star_bits | mark
        words = np.arange(count, dtype=np.uint32) + sum(map(len, members))
        members.append(packed + (packed & mark == mark) * (sum(map(len, far)) << PACKING.star_bits))
        far.append(rng.integers(0, mark, (len(far_rows), 4), np.uint32))
        pieces.append(tmp_path / str(number))
        with pieces[-1].open("wb") as file:
            spill_arrays(file, bins[-1], words, packed, far[-1])

    total, entry = write_patterns(tmp_path / "patterns", pieces, PACKING, memory_bytes, threads)
    stored = mapped_arrays(tmp_path, entry)
    order = np.argsort(np.concatenate(bins), kind="stable")
    assert total == len(order)
    assert np.array_equal(stored["words"], order)
    assert np.array_equal(stored["members"], np.concatenate(members)[order])
    assert np.array_equal(stored["far"], np.concatenate(far))
    assert np.array_equal(stored["bins"], np.searchsorted(np.concatenate(bins)[order], np.arange(bin_total + 1)))
