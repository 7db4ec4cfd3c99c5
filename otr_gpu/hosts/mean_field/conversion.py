"""Moving a plain mean field to the GPU, including those that `to_gpu()` alone gets wrong."""

from typing import Any

from pyscf import lib
from pyscf.dft import rks, rks_symm, roks, uks, uks_symm
from pyscf.scf import hf_symm, rohf, uhf, uhf_symm

_STAND_INS = {
    rks_symm.SymAdaptedRKS: rks.RKS,
    rks_symm.SymAdaptedROKS: roks.ROKS,
    uks_symm.SymAdaptedUKS: uks.UKS,
    hf_symm.HF1e: rohf.ROHF,
    uhf.HF1e: uhf.UHF,
    uhf_symm.HF1e: uhf.UHF,
}


def to_gpu(mf: Any) -> Any:
    for special, general in _STAND_INS.items():
        if isinstance(mf, special):
            mf = lib.view(mf, lib.replace_class(type(mf), special, general))
    converted = mf.to_gpu()
    if getattr(converted, "only_dfj", False):
        converted.direct_scf = False  # PySCF leaves it on, which gpu4pyscf's fitting rejects
    return converted
