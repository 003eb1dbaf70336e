from collections import Counter

import numpy as np
import pytest

from qiskit_numu.results.histogram import ShotCounts, hex_strings


@pytest.mark.parametrize("width", [1, 2, 8, 9, 17])
def test_counts_and_memory_match_python_integers(width):
    rng = np.random.default_rng(width)
    bits = (rng.random((400, width)) < 0.2) * rng.choice([1, 200], (400, width))
    bits = bits.astype(np.uint8)
    values = [int.from_bytes(row.tobytes(), "little") for row in bits]
    histogram = ShotCounts.join([ShotCounts.of(part) for part in np.split(bits, [1, 1, 150])])
    names = hex_strings(histogram.bits)
    expected = [(hex(value), count) for value, count in sorted(Counter(values).items())]
    assert list(zip(names, histogram.counts, strict=True)) == expected
    assert hex_strings(bits) == list(map(hex, values))
