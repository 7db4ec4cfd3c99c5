"""Which Psi4 wavefunctions can be optimized."""

from typing import Any

import numpy as np
from psi4 import core

# Options whose SCF is not the minimization of a determinant's energy, or has terms outside it.
_REFUSED_OPTIONS = {
    "PCM": "a PCM solvent",
    "DDX": "a continuum solvent",
    "PE": "polarizable embedding",
    "MOM_START": "the maximum overlap method",
    "FRAC_START": "fractional occupation",
    "DFT_VV10_POSTSCF": "VV10 added after the SCF",
}
_SOURCE = "psi4.energy('scf', return_wfn=True)"


def require_supported(wfn: Any) -> None:
    """Raise an error that names the cause if `wfn` is not a wavefunction that we can optimize."""
    if isinstance(wfn, core.ROHF | core.CUHF):
        raise NotImplementedError(
            f"Psi4's {type(wfn).__name__} is not supported; set the reference to uhf or uks"
        )
    if not isinstance(wfn, core.RHF | core.UHF):
        raise TypeError(
            f"trust_region needs an SCF wavefunction of Psi4, as from {_SOURCE}, "
            f"not a {type(wfn).__name__}"
        )
    if wfn.nirrep() != 1:
        raise NotImplementedError(
            "Psi4's point-group symmetry is not supported; add 'symmetry c1' to the molecule"
        )
    if hasattr(wfn.molecule(), "EFP"):
        raise NotImplementedError("effective fragment potentials are not supported")
    for option, feature in _REFUSED_OPTIONS.items():
        if option in core.get_global_option_list() and core.get_option("SCF", option):
            raise NotImplementedError(f"{feature} is not supported; unset {option}")
    if (scf_type := core.get_global_option("SCF_TYPE")).endswith(("COSX", "SNLINK")):
        raise NotImplementedError(
            f"the seminumerical exchange of scf_type {scf_type} is not supported: its matrix is "
            "not the derivative of its energy; use df, direct or pk"
        )
    functional = wfn.functional()
    if functional.is_c_hybrid():
        raise NotImplementedError(
            f"the double hybrid {functional.name()} is not supported: its energy has an MP2 part"
        )
    if functional.needs_grac():
        raise NotImplementedError(
            "the GRAC correction is not supported: its potential belongs to no energy"
        )
    _require_orbitals(wfn)


def _require_orbitals(wfn: Any) -> None:
    for orbitals in (wfn.Ca().np, wfn.Cb().np):
        overlaps = orbitals.T @ wfn.S().np @ orbitals
        if not (overlaps.size and np.allclose(overlaps, np.eye(len(overlaps)), atol=1e-6)):
            raise ValueError(
                f"the wavefunction has no orthonormal orbitals to start from; take it from "
                f"{_SOURCE}, with fail_on_maxiter false if Psi4 does not converge"
            )
