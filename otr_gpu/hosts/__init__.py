"""Thin adapters to chemistry packages, which are imported only when an object of theirs arrives."""

from importlib import import_module
from typing import Any

# The package that defines an object's class, or a base of it, and our module that wraps it.
_HOSTS = {
    "pyscf.lo": "localization.wrapper",
    "pyscf.mcscf": "casscf.wrapper",
    "psi4": "psi4.wrapper",
}


def trust_region(method: Any, **options: Any) -> Any:
    """Return a copy of `method` whose `kernel()` ends in a verified minimum.

    `method` is a PySCF or gpu4pyscf mean field, a PySCF localizer or CASSCF, or a Psi4
    wavefunction. Like `mf.newton()`, the copy is still that method. After a run, its `result`
    holds the stability verdict. The options are those of `minimize` and those of the host.
    """
    modules = [f"{base.__module__}." for base in type(method).__mro__]
    hosts = (
        host
        for package, host in _HOSTS.items()
        if any(module.startswith(f"{package}.") for module in modules)
    )
    return import_module(f"{__name__}.{next(hosts, 'mean_field.wrapper')}").wrap(method, options)


def audit(mf: Any, **options: Any) -> Any:
    """Check the orbitals that a PySCF or gpu4pyscf mean field holds, and change nothing."""
    return import_module(f"{__name__}.mean_field.audit").audit(mf, **options)
