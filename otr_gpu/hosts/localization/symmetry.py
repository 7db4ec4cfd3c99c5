"""One symmetrization: find the group, build its operations, and try ever stricter patterns."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyscf import gto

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
_LARGEST_OUTSIDE = 1e-2
_EXACT = 1e-10
_NOTICEABLE_ELEMENT = 1e-6
_NOTICEABLE_OUTSIDE = 1e-4  # an SCF with the usual tolerances stays below
_COPIES = 14  # of the operations, at the peak of a Hessian product
_GEOMETRY_REMEDY = "if it is distorted, use otr_gpu.symmetrize_geometry(mol) before the SCF"


def symmetrize_geometry(mol: Any, tolerance: float) -> Any:
    inputs.require_molecule(mol)
    inputs.require_atoms(mol)
    positions = find_symmetry(mol.atom_coords(), atom_kinds(mol), tolerance).positions
    quiet = mol.copy().set(verbose=0)
    own_unit = gto.format_atom([("H", (1, 0, 0))], unit=mol.unit)[0][1][0]
    return quiet.set_geom_(positions / own_unit).set(verbose=mol.verbose)


def symmetrize(
    mol: Any, orbitals: Array, point_group: str | None, options: Mapping[str, Any]
) -> Symmetrization:
    start, like = inputs.checked_orbitals(mol, orbitals)
    inputs.require_atoms(mol)
    Options.from_keywords(options)
    centres, spreads = moments.centres_and_spreads(mol, start)
    axes = moments.principal_axes(mol, start)
    symmetry = find_symmetry(mol.atom_coords(), atom_kinds(mol), _GEOMETRY_TOLERANCE, axes, centres)
    candidates = symmetry.group.subgroups_named(point_group, _GEOMETRY_REMEDY)
    inputs.require_memory(
        8.0 * _COPIES * len(symmetry.group) * start.shape[1] ** 2,
        inputs.free_memory(mol.max_memory),
        f"symmetrizing {start.shape[1]} orbitals in {symmetry.group.name}",
        "symmetrize core, valence and virtual orbitals in separate calls",
    )
    operations, outside = _operations(mol, start, symmetry)
    members = _best_oriented(symmetry.group, candidates, operations, outside)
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
    outside_span = float(outside[list(members)].max())
    if largest > _NOTICEABLE_ELEMENT or outside_span > _NOTICEABLE_OUTSIDE:
        warnings.warn(
            f"the orbitals are symmetric only to {max(largest, outside_span):.0e}, as their span "
            "or the geometry is no more so; converge the SCF tightly on a fine grid, and use "
            "otr_gpu.symmetrize_geometry(mol) before it",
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
        outside_span,
        tuple(solution.results),
    )


def _operations(mol: Any, orbitals: HostArray, symmetry: Symmetry) -> tuple[HostArray, HostArray]:
    """Return `<j| g |i>`, and for each `g` the largest norm of an image outside the span."""
    overlap = mol.intor_symmetric("int1e_ovlp")
    duals, matrices, outside = orbitals.T @ overlap, [], []
    for operation, atoms in zip(symmetry.group.operations, symmetry.images, strict=True):
        images = transformed(mol, orbitals, operation, atoms)
        matrices.append(duals @ images)
        rest = images - orbitals @ matrices[-1]
        outside.append((rest * (overlap @ rest)).sum(axis=0).max(initial=0.0))
    return np.array(matrices), np.sqrt(outside)


def _best_oriented(
    group: PointGroup, candidates: list[Subgroup], operations: HostArray, outside: HostArray
) -> Subgroup:
    """Among subgroups of one name, choose the one that the orbitals follow best."""

    def keeps_span(members: Subgroup) -> bool:
        return bool(outside[list(members)].max() < _LARGEST_OUTSIDE)

    closed = list(filter(keeps_span, candidates))
    if not closed:
        kept = group.restricted_to(next(filter(keeps_span, group.subgroups)))
        raise ValueError(
            f"the orbitals are too far from symmetric: {group.restricted_to(candidates[0]).name} "
            "does not map the space that they span onto itself, as happens with a "
            "symmetry-broken SCF or part of a degenerate shell; pass whole shells, or "
            f"choose the point group {kept.name}"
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
