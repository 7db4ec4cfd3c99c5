"""Molecules as text, and the comparison with a stored sample of a format."""

import json
from pathlib import Path

import numpy as np
import pytest

DATA = Path(__file__).parents[1] / "data"
EXAMPLES = Path(__file__).parents[2] / "examples"

WATER = "3\nwater\nO 0 0 0\nH 0 -0.757 0.587\nH 0 0.757 0.587\n"
WATER_ENERGY = -75.9839484981  # RHF/6-31G, from PySCF
MN2O = -280.79546836  # the broken-symmetry UHF/LANL2DZ energy of linear Mn-O-Mn(2+), from PySCF
STRETCHED_H2 = "2\nunit=bohr\nH 0 0 0\nH 0 0 8\n"
# Four atoms far apart: the spins can alternate along the chain, or not.
CHAIN = "4\nunit=bohr\n" + "".join(f"H 0 0 {4.5 * index}\n" for index in range(4))
PAIRED_SPINS = np.array([np.diag([1.0, 1, 0, 0]), np.diag([0.0, 0, 1, 1])])

_OF_ONE_RUN = {
    "versions",
    "timings",
    "history",
    "exact_builds",
    "worker",
    "device",
    "max_memory",
    "plan",
    "steps",
}


def waters(count):
    return [WATER.replace("-0.757", f"{-0.757 - 0.01 * index:.3f}") for index in range(count)]


def lines_of(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def assert_keeps(sample, record, values=True):
    """A format may gain keys. Those of its sample stay, with their types and their meaning."""
    if isinstance(sample, dict):
        assert sample.keys() <= record.keys()
        for key in sample:
            assert_keeps(sample[key], record[key], values and key not in _OF_ONE_RUN)
    elif isinstance(sample, list):
        assert len(sample) == len(record) or not values
        for stored, new in zip(sample if values else sample[:1], record, strict=False):
            assert_keeps(stored, new, values)
    else:
        assert type(record) is type(sample)
        assert not values or record == pytest.approx(sample, abs=1e-3)
