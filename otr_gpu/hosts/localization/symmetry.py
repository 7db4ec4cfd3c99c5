"""One symmetrization: find the group, build its operations, and try ever stricter patterns."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, to_device
from otr_gpu.hosts.localization import inputs, moments
from otr_gpu.hosts.localization.representation import atom_kinds, transformed
from otr_gpu.solver.options import Options
from otr_gpu.symmetrization.driver import Solution, Symmetrizer
from otr_gpu.symmetrization.geometry import Symmetry, find_symmetry
from otr_gpu.symmetrization.groups import PointGroup, Subgroup
from otr_gpu.symmetrization.pattern import Pattern
from otr_gpu.symmetrization.results import Symmetrization
from otr_gpu.symmetrization.sets import best_system

_GEOMETRY_TOLERANCE = 1e-3  # bohr
_LEAKS = (0.2, 0.05, 0.005)  # a looser one finds more equivalences, and moves the orbitals more
_LARGEST_SPREAD_CHANGE = 0.02
_LARGEST_LOSS = 1e-4  # of an orbital's norm, from the span, under an operation
_EXACT = 1e-10
_NOTICEABLE = 1e-6
_COPIES = 14  # of the operations, at the peak of a Hessian product
_GEOMETRY_REMEDY = "if it is distorted, use otr_gpu.symmetrize_geometry(mol) before the SCF"


def symmetrize_geometry(mol: Any, tolerance: float) -> Any:
    inputs.require_molecule(mol)
    inputs.require_atoms(mol)
    if not 0 < tolerance < 0.5:
        raise ValueError(f"tolerance must be between 0 and 0.5 bohr, not {tolerance!r}")
    positions = find_symmetry(mol.atom_coords(), atom_kinds(mol), tolerance).positions
    quiet = mol.copy().set(verbose=0)
    return quiet.set_geom_(positions, unit="Bohr").set(verbose=mol.verbose)


def symmetrize(
    mol: Any, orbitals: Array, point_group: str | None, options: Mapping[str, Any]
) -> Symmetrization:
    start, like = inputs.checked_orbitals(mol, orbitals)
    inputs.require_atoms(mol)
    Options.from_keywords(options)
    centres, spreads = moments.centres_and_spreads(mol, start)
    symmetry = find_symmetry(mol.atom_coords(), atom_kinds(mol), _GEOMETRY_TOLERANCE, centres)
    candidates = symmetry.group.subgroups_named(point_group, _GEOMETRY_REMEDY)
    inputs.require_memory(
        8.0 * _COPIES * len(symmetry.group) * start.shape[1] ** 2,
        inputs.free_memory(mol.max_memory),
        f"symmetrizing {start.shape[1]} orbitals in {symmetry.group.name}",
        "symmetrize core, valence and virtual orbitals in separate calls",
    )
    operations = _operations(mol, start, symmetry)
    members = _best_oriented(symmetry.group, candidates, operations)
    group, operations = symmetry.group.restricted_to(members), operations[list(members)]
    # What is not symmetric in the geometry or in the span, no rotation can remove.
    defect = _group_defect(group, operations)
    floor = max(_EXACT, 10 * defect)
    operators = start.T @ moments.variance_integrals(mol) @ start
    for leak in _LEAKS:
        solution = Symmetrizer(leak, defect, like, options).solve(group, operations, operators)
        symmetric = start @ solution.rotation
        rotated = solution.rotation.T @ operations @ solution.rotation
        largest = float(np.abs(rotated * solution.pattern.forbidden()).max(initial=0.0))
        new_centres, new_spreads = moments.centres_and_spreads(mol, symmetric)
        change = abs(new_spreads.sum() - spreads.sum())
        faithful = change <= _LARGEST_SPREAD_CHANGE * spreads.sum()
        if largest <= floor and faithful and _is_informative(solution.pattern, operations):
            break
    else:
        raise ValueError(_failure(group.name, solution))
    if largest > _NOTICEABLE:
        warnings.warn(
            f"the orbitals could be symmetrized only to {largest:.0e}, as their span or the "
            f"geometry is no more symmetric than that; {_GEOMETRY_REMEDY}",
            stacklevel=3,
        )
    pattern = solution.pattern
    return Symmetrization(
        to_device(symmetric, like),
        to_device(new_centres, like),
        to_device(new_spreads, like),
        group.name,
        group.operations,
        symmetry.origin,
        pattern.equivalences(),
        pattern.blocks(),
        pattern.classes(),
        largest,
        tuple(solution.results),
    )


def _operations(mol: Any, orbitals: HostArray, symmetry: Symmetry) -> HostArray:
    """Return `<j| g |i>` as `(order, n, n)`."""
    duals = orbitals.T @ mol.intor_symmetric("int1e_ovlp")
    pairs = zip(symmetry.group.operations, symmetry.images, strict=True)
    return np.array([duals @ transformed(mol, orbitals, *pair) for pair in pairs])


def _losses(operations: HostArray) -> HostArray:
    """Return the most that each operation takes of an orbital's norm out of the span."""
    return (1 - (operations**2).sum(axis=1)).max(axis=1, initial=0.0)


def _best_oriented(
    group: PointGroup, candidates: list[Subgroup], operations: HostArray
) -> Subgroup:
    """Among subgroups of one name, choose the one that the orbitals follow best."""
    losses = _losses(operations)
    closed = [members for members in candidates if losses[list(members)].max() < _LARGEST_LOSS]
    if not closed:
        kept = next(m for m in group.subgroups if losses[list(m)].max() < _LARGEST_LOSS)
        raise ValueError(
            f"the orbitals are too far from symmetric: {group.restricted_to(candidates[0]).name} "
            "does not map the space that they span onto itself, as happens with a "
            "symmetry-broken SCF or part of a degenerate shell; pass whole shells, or "
            f"point_group={group.restricted_to(kept).name!r}"
        )
    if len(closed) == 1 or operations.shape[1] < 2:
        return closed[0]
    best = best_system(operations**2, group, closed, _LEAKS[0])
    return closed[0] if best is None else best.subgroup


def _group_defect(group: PointGroup, operations: HostArray) -> float:
    """Return how far a sample of products of the operations is from the group's table."""
    every = np.arange(len(group))
    defects = [
        np.abs(operations @ operations[other] - operations[group.table[every, other]]).max(
            initial=0
        )
        for other in (np.roll(every, 1), group.inverse)
    ]
    orthogonality = operations @ operations.swapaxes(1, 2) - np.eye(operations.shape[1])
    return float(max(*defects, np.abs(orthogonality).max(initial=0)))


def _is_informative(pattern: Pattern, operations: HostArray) -> bool:
    """One block of unrelated orbitals says nothing, unless the representation is irreducible."""
    if len(pattern.blocks()) != 1 or len(pattern.classes()) < operations.shape[1]:
        return True
    characters = np.trace(operations, axis1=1, axis2=2)
    return len(operations) == 1 or bool((characters**2).mean() < 1.5)


def _failure(name: str, solution: Solution) -> str:
    unfinished = [result for result in solution.results if not result.converged]
    if unfinished:
        return f"the symmetrization in {name} did not converge: {unfinished[0].status.message}"
    return (
        f"the orbitals are too far from symmetric in {name}: no pattern of equivalences can be "
        f"reached with a change of under {_LARGEST_SPREAD_CHANGE:.0%} in their total spread; "
        "localize them first, or with another cost"
    )
