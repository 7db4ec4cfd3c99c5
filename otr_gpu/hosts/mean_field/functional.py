"""What a mean field's functional consists of, for PySCF and gpu4pyscf alike."""

from typing import Any

from otr_gpu.hosts.mean_field.support import is_kohn_sham

_VARIABLES = {"LDA": 1, "GGA": 4, "MGGA": 5}


def functional_type(mf: Any) -> str:
    """Return 'LDA', 'GGA', 'MGGA', or 'HF' if there is nothing to integrate on a grid."""
    return mf._numint._xc_type(mf.xc) if is_kohn_sham(mf) else "HF"


def is_collinear(mf: Any) -> bool:
    """Whether the functional sees the alpha and beta densities alone."""
    return functional_type(mf) == "HF" or getattr(mf._numint, "collinear", "col").startswith("c")


def variable_count(mf: Any) -> int:
    """The number of density variables of the functional; 0 if it is exact exchange alone."""
    return _VARIABLES.get(functional_type(mf), 0)


def exchange_parameters(mf: Any) -> tuple[float, float, float]:
    """Return the range parameter, and the shares of long-range and short-range exchange."""
    if not is_kohn_sham(mf):
        return 0.0, 1.0, 1.0
    omega, long_range, short_range = mf._numint.rsh_and_hybrid_coeff(mf.xc, mf.mol.spin)
    return float(omega), float(long_range), float(short_range)
