"""Building a PySCF molecule from plain values, with errors that a user can act on."""

from typing import Any

import numpy as np
from pyscf import gto
from pyscf.lib.exceptions import PointGroupSymmetryError

from otr_gpu.device.memory import within_allocation
from otr_gpu.jobs.basis_sets import basis_and_ecp
from otr_gpu.jobs.bonds import distances
from otr_gpu.jobs.bonds import geometry_warning as geometry_warning
from otr_gpu.jobs.settings import Settings
from otr_gpu.jobs.structure import ATOMIC_NUMBERS, Structure

MAX_BASIS_FUNCTIONS = 20_000

_CLOSEST_APPROACH = 0.1  # angstrom


def build_molecule(structure: Structure, settings: Settings) -> Any:
    """A basis brings its ECPs. By default the charge is zero, and the spin the lowest possible."""
    _require_separated(structure)
    mol = gto.Mole(verbose=0, charge=structure.charge or 0)
    mol.atom = list(zip(structure.elements, structure.positions, strict=True))
    mol.basis, mol.ecp = basis_and_ecp(settings, sorted(set(structure.elements)))
    cores = {symbol: ecp[0] for symbol, ecp in mol.ecp.items()}
    protons = sum(ATOMIC_NUMBERS[symbol] - cores.get(symbol, 0) for symbol in structure.elements)
    mol.spin = _checked_spin(structure, protons - mol.charge)
    mol.max_memory = within_allocation(settings.max_memory or mol.max_memory)
    mol.build(dump_input=False, parse_arg=False)
    require_few_functions(mol, structure.source)
    return with_symmetry(mol, settings.symmetry)


def with_symmetry(mol: Any, group: str | None) -> Any:
    """Rebuild `mol` in a point group, or in its highest for "auto". The atoms do not move."""
    if group is None:
        return mol
    try:
        return mol.build(False, False, symmetry=group.lower() == "auto" or group)
    except (PointGroupSymmetryError, LookupError) as error:
        highest = mol.build(False, False, symmetry=True).groupname
        raise ValueError(
            f"the symmetry {group!r} does not fit this geometry, for which PySCF finds {highest}"
        ) from error


def require_few_functions(mol: Any, source: str) -> None:
    if mol.nao > MAX_BASIS_FUNCTIONS:
        raise ValueError(
            f"{source}: {mol.nao} basis functions are more than the limit of "
            f"{MAX_BASIS_FUNCTIONS}; use a smaller basis"
        )


def _checked_spin(structure: Structure, electrons: int) -> int:
    if electrons < 1:
        raise ValueError(f"{structure.source}: a charge of {structure.charge} leaves no electrons")
    if electrons > 2 * MAX_BASIS_FUNCTIONS:
        raise ValueError(f"{structure.source}: there are more electrons than the basis holds")
    spin = electrons % 2 if structure.spin is None else structure.spin
    if (electrons - spin) % 2 or abs(spin) > electrons:
        raise ValueError(
            f"{structure.source}: spin {spin} does not fit {electrons} electrons: the spin is 2S, "
            f"one less than the multiplicity, and must be {'odd' if electrons % 2 else 'even'} "
            f"and at most {electrons}; correct the spin or the charge"
        )
    return spin


def _require_separated(structure: Structure) -> None:
    overlapping = np.argwhere(np.tril(distances(structure.positions) < _CLOSEST_APPROACH))
    if len(overlapping):
        later, earlier = (structure.atoms[index].source for index in overlapping[0])
        raise ValueError(
            f"{later}: this atom overlaps the one at {earlier}; remove or move one of them"
        )
