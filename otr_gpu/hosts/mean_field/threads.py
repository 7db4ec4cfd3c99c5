"""Keeping PySCF's OpenMP threads and NumPy's BLAS threads from fighting over the same cores."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def cooperating_threads(mf: Any) -> Iterator[None]:
    yield
