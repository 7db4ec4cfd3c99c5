"""Psi4's basis and functional in PySCF's terms, each checked against Psi4's own numbers."""

import itertools
from typing import Any

import numpy as np
from psi4 import core
from pyscf import dft, gto, scf
from pyscf.data import elements

from otr_gpu.device.arrays import HostArray
from otr_gpu.hosts.mean_field.objects.functional import SAMPLE, exchange_parameters, variable_count
from otr_gpu.hosts.psi4.fock import electron_counts

# The surrogate takes the core Hamiltonian from Psi4, and needs only the number of core electrons.
_NO_POTENTIAL = [[-1, [[], [], [[1.0, 0.0]]]]]


class Untranslatable(Exception):
    """PySCF has nothing that gives Psi4's numbers."""


def mean_field_of(wfn: Any) -> tuple[Any, HostArray]:
    """Return PySCF's equivalent, and the matrix that turns its coefficients into Psi4's."""
    mol, places = _molecule_of(wfn)
    theirs, ours = wfn.S().np[np.ix_(places, places)], mol.intor_symmetric("int1e_ovlp")
    norms = np.sqrt(ours.diagonal() / theirs.diagonal())
    if not np.allclose(norms[:, None] * theirs * norms, ours, rtol=0, atol=1e-9):
        raise Untranslatable("PySCF's overlap of this basis is not Psi4's")
    to_psi4 = np.zeros(ours.shape)
    to_psi4[places, np.arange(len(places))] = norms
    is_restricted, functional = isinstance(wfn, core.RHF), wfn.functional()
    if not functional.needs_xc():
        mf = (scf.hf.RHF if is_restricted else scf.uhf.UHF)(mol)
    else:
        mf = (dft.rks.RKS if is_restricted else dft.uks.UKS)(mol)
        _set_functional(mf, functional)
        points = np.array(wfn.V_potential().get_np_xyzw())
        mf.grids.coords, mf.grids.weights = points[:3].T.copy(), points[3]
    both = np.array([exchange_parameters(mf), _exchange_of(functional)])
    if both[:, 1:].any() and not np.allclose(both[0], both[1], rtol=0, atol=1e-8):
        raise Untranslatable(f"PySCF cannot express the exact exchange of {functional.name()}")
    return mf.set(chkfile=None), to_psi4


def has_same_functional(mf: Any, functional: Any) -> bool:
    """Psi4 may have changed a component's parameters, which it does not tell."""
    if not (count := variable_count(mf)):
        return not functional.needs_xc()
    channels = 2 if mf.istype("UHF") else 1
    density = SAMPLE[:channels]
    inputs = dict[str, HostArray]()
    for spin, own in zip("AB", density, strict=False):
        names = [f"RHO_{spin}{axis}" for axis in ("", "X", "Y", "Z")] + [f"TAU_{spin}"]
        inputs |= dict(zip(names, own, strict=True))
    for one, other in itertools.combinations_with_replacement(range(channels), 2):
        inputs[f"GAMMA_{'AB'[one]}{'AB'[other]}"] = (density[one] * density[other])[1:4].sum(axis=0)
    vectors = {name: core.Vector.from_array(values) for name, values in inputs.items()}
    theirs = functional.compute_functional(vectors, density.shape[2])["V"].np[: density.shape[2]]
    each = mf._numint.eval_xc_eff(mf.xc, density[:, :count].squeeze(), 0, spin=channels - 1)[0]
    return bool(np.allclose(each * density[:, 0].sum(axis=0), theirs, rtol=1e-6, atol=0))


def _molecule_of(wfn: Any) -> tuple[Any, list[int]]:
    """Also return Psi4's number of each of PySCF's functions."""
    basis = wfn.basisset()
    molecule, is_pure = basis.molecule(), basis.has_puream()
    atoms, places, labels = [], [], dict[str, str]()
    bases, cores = dict[str, Any](), dict[str, Any]()
    for atom, position in enumerate(molecule.geometry().np):
        numbers = [n for n in range(basis.nshell()) if basis.shell_to_center(n) == atom]
        shells = sorted(map(basis.shell, numbers), key=lambda shell: shell.am)
        places += [shell.function_index + n for shell in shells for n in _order(shell, is_pure)]
        element, charge = molecule.true_atomic_number(atom), round(molecule.Z(atom))
        symbol, contracted = "X-" * (not charge) + elements.ELEMENTS[element], _contracted(shells)
        # Atoms share a label if they have the same functions.
        label = labels.setdefault(repr((symbol, charge, contracted)), f"{symbol}{len(labels)}")
        atoms.append((label, position))
        bases |= {label: contracted} if contracted else {}
        cores |= {label: [element - charge, _NO_POTENTIAL]} if 0 < charge < element else {}
    alpha, beta = electron_counts(wfn)
    charge = sum(round(molecule.Z(atom)) for atom in range(len(atoms))) - alpha - beta
    settings = {"unit": "bohr", "cart": not is_pure, "charge": charge, "spin": alpha - beta}
    return gto.M(atom=atoms, basis=bases, ecp=cores, verbose=0, **settings), places


def _order(shell: Any, is_pure: bool) -> list[int]:
    """Psi4 has m = 0, 1, -1, 2, -2. PySCF counts upwards, but has x, y, z for p functions."""
    if not is_pure:
        return list(range(shell.nfunction))
    projections = (1, -1, 0) if shell.am == 1 else range(-shell.am, shell.am + 1)
    return [2 * abs(m) - (m > 0) for m in projections]


def _contracted(shells: list[Any]) -> list[Any]:
    """Neighbours with the same exponents become one general contraction, which is faster."""

    def primitives(shell: Any) -> tuple[int, list[float]]:
        return shell.am, [shell.exp(n) for n in range(shell.nprimitive)]

    contracted = []
    for (momentum, exponents), group in itertools.groupby(shells, primitives):
        columns = [[shell.original_coef(n) for n in range(len(exponents))] for shell in group]
        contracted.append([momentum, *map(list, zip(exponents, *columns, strict=True))])
    return contracted


def _exchange_of(functional: Any) -> tuple[float, float, float]:
    short_range = functional.x_alpha()
    if not functional.is_x_lrc():
        return 0.0, short_range, short_range
    return functional.x_omega(), short_range + functional.x_beta(), short_range


def _set_functional(mf: Any, functional: Any) -> None:
    """Name libxc's components, and add the exact exchange that they do not bring."""
    components = [*functional.x_functionals(), *functional.c_functionals()]
    omega, long_range, short_range = _exchange_of(functional)
    try:
        numbers = [dft.libxc.XC_CODES[part.name().removeprefix("XC_")] for part in components]
        shares = (part.alpha() for part in components)
        mf.xc = "".join(f"{share:+.12f}*{n}" for share, n in zip(shares, numbers, strict=True))
        own_omega, own_long_range, own_short_range = exchange_parameters(mf)
        missing = long_range - own_long_range, short_range - own_short_range
        if max(map(abs, missing)) > 1e-8:
            ranges = [f"{name}_HF({own_omega or omega:.12f})" for name in ("LR", "SR")]
            terms = zip(missing, ranges if omega else ["HF"], strict=False)
            mf.xc += "".join(f"{share:+.12f}*{name}" for share, name in terms)
        if own_omega and omega and abs(own_omega - omega) > 1e-8:
            mf.omega = omega
        mf.nlc = "vv10" if functional.needs_vv10() else False
        exchange_parameters(mf)
        has_same_functional(mf, functional)  # it raises if PySCF cannot evaluate this one
    except Exception as error:  # PySCF's parser fails in many ways
        raise Untranslatable(f"PySCF does not have the functional {functional.name()}") from error
