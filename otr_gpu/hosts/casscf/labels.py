"""The irreps of orbitals. PySCF believes an array's tag, whatever was done to the array since."""

from typing import Any

import numpy as np
from pyscf import lib, symm
from pyscf.lib import logger
from pyscf.scf import hf_symm


def labelled(mc: Any, orbitals: Any, check: bool = False) -> Any:
    """Tag the orbitals with their irreps. With `check`, one that has none is a ValueError."""
    plain = np.asarray(orbitals)
    irreps = hf_symm.get_orbsym(mc.mol, plain, mc._scf.get_ovlp(), check)
    return lib.tag_array(plain, orbsym=irreps)


def symmetry_adapted(mc: Any, orbitals: Any) -> Any:
    """Return orbitals of pure irreps and true tags, with the same core and active spaces."""
    try:
        checked = labelled(mc, orbitals, check=True)
    except ValueError:
        return _symmetrized(mc, np.asarray(orbitals))
    # PySCF picks the default irrep of the state by whether these are the mean field's own array.
    truthful = np.array_equal(getattr(orbitals, "orbsym", checked.orbsym), checked.orbsym)
    return orbitals if truthful else checked


def _symmetrized(mc: Any, orbitals: Any) -> Any:
    logger.warn(mc, "the start orbitals mix irreps, and are symmetrized within each space")
    overlap = mc._scf.get_ovlp()
    spaces = [part for part in np.hsplit(orbitals, [mc.ncore, mc.ncore + mc.ncas]) if part.size]
    try:
        pure = [symm.symmetrize_space(mc.mol, part, s=overlap, check=False) for part in spaces]
        return labelled(mc, np.hstack(pure), check=True)
    except ValueError as error:
        raise ValueError(
            f"the core or active space of mo_coeff lacks the symmetry {mc.mol.groupname}; give "
            "orbitals that have it, or build the molecule without symmetry"
        ) from error
