"""Adapters to chemistry packages, which are imported only when an object of theirs arrives."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, Unpack

from otr_gpu.device.arrays import Array
from otr_gpu.localization.results import Localization
from otr_gpu.scf.results import Audit
from otr_gpu.solver.options import SolverKeywords
from otr_gpu.symmetrization.results import Symmetrization

# The package that defines an object's class, or a base of it, and our module that wraps it.
_HOSTS = {
    "pyscf.lo": "localization.wrapper",
    "pyscf.mcscf": "casscf.wrapper",
    "psi4": "psi4.wrapper",
}


class HostKeywords(SolverKeywords, total=False):
    """The options of `trust_region`, for editors and type checkers."""

    follow_external: bool
    check_external: bool
    check_spin: bool
    moments: Sequence[float] | Array | None
    starts: int
    excited: bool
    density_fit: bool | None


def trust_region(method: Any, **options: Unpack[HostKeywords]) -> Any:
    """Return a copy of `method` whose `kernel()` ends in a verified minimum.

    Like `mf.newton()`, the copy is still that method, and obeys its `conv_tol`, `conv_tol_grad`,
    `max_cycle` and `max_memory`. `undo_trust_region()` gives the plain object back.

    Args:
        method: A PySCF or gpu4pyscf mean field of a molecule or a periodic cell, a PySCF
            localizer or CASSCF, or a Psi4 wavefunction.

    Options:
        starts (1): For a mean field, search from so many seeded starts and keep the lowest minimum.
        follow_external (False): For a mean field, release the symmetry, the spin restriction or
            the reality of the orbitals if that lowers the energy. The object changes its class.
        check_external (False): For a mean field, record in `result.external` whether releasing
            each of those would lower the energy, and release none.
        check_spin (True): For a restricted closed shell, look cheaply for lower unrestricted
            orbitals. A find sets `result.spin_unstable`, and is a warning.
        moments (None): For UHF or UKS, the alpha minus beta electrons on each atom, such as
            [5, -5, 0]; they add up to `mol.spin`. The search starts from these and prefers minima
            with their pattern. If it finds none, `result.moments_kept` is false, with a warning.
        excited (False): For a mean field, converge the excited determinant that is given to
            `kernel(mo_coeff, mo_occ)`, as a saddle point.
        density_fit (None): For an Edmiston-Ruedenberg localizer, fit the integrals. By default
            they are fitted if the exact ones exceed `max_memory`.
        surrogate (True): For a mean field, search on a cheap approximation of the two-electron
            terms. If false, every step and every Hessian product costs a Fock build.
        others: All those of `otr_gpu.minimize`, such as stability (True), stability_tol (1e-4),
            seed (42) and callback.

    Returns:
        The copy. After a run its `result` is a `Result`, for a mean field an `ScfResult`, with
        `stable`, `status`, `lowest_eigenvalue` and the counts of work.

    Example:
        >>> import otr_gpu, pyscf
        >>> mol = pyscf.M(atom="H 0 0 0; H 0 0 2.5", basis="6-31g", verbose=0)
        >>> mf = otr_gpu.trust_region(mol.UHF()).run()
        >>> mf.result.stable, round(float(mf.e_tot), 5)
        (True, -0.99741)
    """
    modules = [f"{base.__module__}." for base in type(method).__mro__]
    hosts = (
        host
        for package, host in _HOSTS.items()
        if any(module.startswith(f"{package}.") for module in modules)
    )
    return import_module(f"{__name__}.{next(hosts, 'mean_field.wrapper')}").wrap(method, options)


def audit(mf: Any, external: bool | None = None, **options: Unpack[SolverKeywords]) -> Audit:
    """Check the orbitals that a mean field holds, from any solver, and change nothing.

    Args:
        mf: A PySCF or gpu4pyscf mean field with `mo_coeff` and `mo_occ`.
        external: Also check the less constrained references: without symmetry, unrestricted,
            generalized and complex. That is the default for a molecule, and refused for a cell.
        **options: Those of `otr_gpu.minimize`, chiefly stability_tol (1e-4), surrogate (True) and
            gradient_tol, below which the orbitals count as stationary.

    Returns:
        An `Audit`: whether the orbitals are `stationary`, the `internal` Verdict, and the
        `external` ones by name.

    Example:
        >>> import otr_gpu, pyscf
        >>> rhf = pyscf.M(atom="H 0 0 0; H 0 0 2.5", basis="6-31g", verbose=0).RHF().run()
        >>> found = otr_gpu.audit(rhf)
        >>> found.internal.stable, found.external["unrestricted"].stable
        (True, False)
    """
    from otr_gpu.hosts.mean_field.checking import audit

    return audit.audit(mf, external, **options)


def localize(
    mol: Any,
    orbitals: Array,
    cost: str = "boys",
    *,
    charges: str | None = None,
    exponent: float | None = None,
    density_fit: bool | None = None,
    guess: str | None = "atomic",
    **options: Unpack[SolverKeywords],
) -> Localization:
    """Rotate orbitals among themselves to a verified optimum of a localization cost.

    Args:
        mol: A PySCF molecule.
        orbitals: Orthonormal columns, NumPy or CuPy. The work stays on their device.
        cost: "boys", "fourth-moment", "pm" (Pipek-Mezey) or "er" (Edmiston-Ruedenberg).
        charges: For "pm", the atomic charges; by default "becke".
        exponent: The power of each orbital's moment (default 1), or of its charges (default 2).
        density_fit: For "er", whether the integrals are fitted; by default they are.
        guess: "atomic", or None to start from `orbitals` as they are.
        **options: Those of `otr_gpu.minimize`, here with gradient_tol=1e-5 and max_iterations=1000.

    Returns:
        A `Localization`: the `orbitals`, their `centres` and `spreads`, the `cost` and the
        solver's `result`.

    Example:
        >>> import otr_gpu, pyscf
        >>> mol = pyscf.M(atom="O 0 0 0; H 0 .757 .587; H 0 -.757 .587", verbose=0)
        >>> done = otr_gpu.localize(mol, mol.RHF().run().mo_coeff[:, :5])
        >>> done.result.stable, done.centres.shape
        (True, (5, 3))
    """
    from otr_gpu.hosts.localization import calculation, settings

    chosen = settings.CostSettings.from_arguments(cost, charges, exponent, density_fit)
    return calculation.localize(mol, orbitals, chosen, guess, options)


def symmetrize(
    mol: Any, orbitals: Array, point_group: str | None = None, **options: Unpack[SolverKeywords]
) -> Symmetrization:
    """Rotate nearly symmetric localized orbitals a little, so that their symmetry is exact.

    Args:
        mol: A PySCF molecule whose geometry is symmetric; see `symmetrize_geometry`.
        orbitals: Orthonormal columns, such as those of `localize`.
        point_group: A subgroup, such as "D3h", to use in place of the molecule's full group.
        **options: Those of `otr_gpu.minimize`.

    Returns:
        A `Symmetrization`: the `orbitals`, the `point_group` and its `operations`, and the
        `classes` of equivalent orbitals.

    Example:
        >>> import otr_gpu, pyscf
        >>> mol = pyscf.M(atom="O 0 0 0; H 0 .757 .587; H 0 -.757 .587", verbose=0)
        >>> done = otr_gpu.localize(mol, mol.RHF().run().mo_coeff[:, :5])
        >>> otr_gpu.symmetrize(mol, done.orbitals).point_group
        'C2v'
    """
    from otr_gpu.hosts.localization import symmetry

    return symmetry.symmetrize(mol, orbitals, point_group, options)


def symmetrize_geometry(mol: Any, tolerance: float = 0.01) -> Any:
    """Move the atoms onto the exact point group that they nearly have.

    Args:
        mol: A PySCF molecule, which is left alone.
        tolerance: How far, in bohr, an atom may be from its symmetric place.

    Returns:
        A copy of `mol` with the symmetric geometry.

    Example:
        >>> import otr_gpu, pyscf
        >>> mol = pyscf.M(atom="O 0 0 0; H 0 .757 .587; H 0 -.758 .587", verbose=0)
        >>> bonds = pyscf.gto.inter_distance(otr_gpu.symmetrize_geometry(mol))[0]
        >>> bool(abs(bonds[1] - bonds[2]) < 1e-10)
        True
    """
    from otr_gpu.hosts.localization import symmetry

    return symmetry.symmetrize_geometry(mol, tolerance)
