"""One localization: check the input, build the operators, optimize."""

from collections.abc import Mapping
from typing import Any

from otr_gpu.device.arrays import Array, to_device
from otr_gpu.hosts.localization.guess import atomic_rotation
from otr_gpu.hosts.localization.inputs import checked_orbitals, require_atoms
from otr_gpu.hosts.localization.moments import centres_and_spreads
from otr_gpu.hosts.localization.problem import Builder
from otr_gpu.hosts.localization.settings import CostSettings
from otr_gpu.localization.driver import optimize, solver_options
from otr_gpu.localization.results import Localization


def localize(
    mol: Any,
    orbitals: Array,
    settings: CostSettings,
    guess: str | None,
    keywords: Mapping[str, Any],
) -> Localization:
    start, like = checked_orbitals(mol, orbitals)
    require_atoms(mol)
    options = solver_options(start.shape[1], keywords)
    if guess not in ("atomic", None):
        raise ValueError(f"guess must be 'atomic' or None, not {guess!r}")
    if guess:
        start = start @ atomic_rotation(mol, start)
    builder = Builder(mol, start, like, mol.max_memory, options.subspace_size)
    rotation, result = optimize(*builder.build(settings), options)
    localized = start @ rotation
    centres, spreads = centres_and_spreads(mol, localized)
    return Localization(
        to_device(localized, like),
        to_device(centres, like),
        to_device(spreads, like),
        settings.sign * result.point.value,
        result,
    )
