"""The option `moments`: its values, and whether a mean field can carry them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from otr_gpu.hosts.mean_field.objects.layout import Layout
from otr_gpu.hosts.mean_field.objects.traits import (
    electron_counts,
    has_symmetry,
    is_smeared,
    reference_of,
)
from otr_gpu.hosts.mean_field.starting import inputs
from otr_gpu.hosts.mean_field.starting.sources import is_model, sites_of
from otr_gpu.scf.determinant import Reference
from otr_gpu.scf.search.moments import SpinPattern

_SYMMETRY_TOL = 0.05  # electrons by which equivalent atoms may differ


def checked_moments(moments: Any) -> tuple[float, ...]:
    try:
        values = inputs.numbers(moments, "moments")
    except ValueError:
        values = None
    if values is None or values.ndim != 1 or np.iscomplexobj(values):
        raise ValueError(
            "moments must hold one finite real number for each atom, its alpha minus beta "
            f"electrons, such as [5, -5, 0]; not {moments!r}"
        )
    return tuple(values.tolist())


def pattern_of(mf: Any, moments: Sequence[float], layout: Layout) -> SpinPattern:
    """Raise an error that names the cause if `mf` cannot have these moments."""
    if (reference := reference_of(mf)) is not Reference.UNRESTRICTED:
        further = ", and follow_external=True to go on to GHF" * (
            reference is Reference.GENERALIZED
        )
        raise ValueError(
            f"moments need unrestricted orbitals, not {reference.value} ones; "
            f"use UHF or UKS{further}"
        )
    overlap, cells = layout.overlap, layout.k_points
    sites, has_atoms = sites_of(mf, overlap), not is_model(mf, overlap)
    noun = "atom" if has_atoms else "site"
    if len(moments) != len(sites):
        raise ValueError(
            f"there are {len(moments)} moments for {len(sites)} {noun}s; give one for each, "
            "with 0 where there is no unpaired spin"
        )
    alpha, beta = electron_counts(mf)
    for number, (moment, site) in enumerate(zip(moments, sites, strict=True)):
        most = site.stop - site.start
        if has_atoms:  # an anion has an electron more
            charge = mf.mol.atom_charge(number)
            most = min(most, charge + (charge > 0))
        if abs(moment) > most + _SYMMETRY_TOL:
            raise ValueError(
                f"{noun} {number + 1} cannot have a moment of {moment:g}: its electrons and basis "
                f"functions allow {most}; check the order of the moments"
            )
    is_spin_free = is_smeared(mf) and not mf.fix_spin
    if abs(sum(moments) - (alpha - beta) / cells) >= 1 and not is_spin_free:
        raise ValueError(
            f"the moments add up to {sum(moments):g}, but there are {alpha / cells:g} alpha and "
            f"{beta / cells:g} beta electrons; correct the moments, or make mol.spin their sum"
            + f" times the {cells} k-points"
            * (cells > 1)
        )
    if sum(map(abs, moments)) >= (alpha + beta) / cells + 1:
        raise ValueError(
            f"the moments need {sum(map(abs, moments)):g} unpaired electrons, but there are "
            f"{(alpha + beta) / cells:g} in all; correct the moments or the charge"
        )
    by_function = np.repeat(moments, [site.stop - site.start for site in sites])
    if has_symmetry(mf):
        _require_symmetric(mf.mol, by_function)
    if layout.symmetry is not None:
        weights = layout.backend.array(np.tile(np.diag(by_function + 0j), (cells, 1, 1)))
        if abs(layout.symmetry.averaged(weights) - weights).max() > _SYMMETRY_TOL:
            raise ValueError(
                "the moments differ between atoms that the space group makes equivalent; "
                "use k-points without space_group_symmetry, or give those atoms different labels"
            )
    return SpinPattern(moments, sites, overlap)


def _require_symmetric(mol: Any, by_function: Any) -> None:
    """Weighting each function by its atom's moment must not couple two irreps."""
    functions = np.hstack(mol.symm_orb)
    irreps = np.repeat(mol.irrep_id, [part.shape[1] for part in mol.symm_orb])
    couplings = (functions.conj().T * by_function) @ functions
    if np.abs(couplings[irreps[:, None] != irreps]).max(initial=0) > _SYMMETRY_TOL:
        raise ValueError(
            f"the moments differ between atoms that the symmetry {mol.groupname} makes "
            "equivalent; use a subgroup, or no symmetry"
        )
