"""Thin adapters to chemistry packages, which are imported only when an object of theirs arrives."""

from typing import Any


def trust_region(method: Any, **options: Any) -> Any:
    """Return a copy of a (gpu4)PySCF mean field whose `kernel()` ends in a verified minimum.

    Like `mf.newton()`, the copy is still that mean field. After a run, its `result` holds the
    stability verdict. The options are those of `minimize`; `surrogate=False` gives the plain
    algorithm, in which every Hessian product is an exact build.
    """
    from otr_gpu.hosts.mean_field.wrapper import wrap

    return wrap(method, options)
