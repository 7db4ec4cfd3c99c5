"""What a mean field's functional consists of, for PySCF and gpu4pyscf alike."""

from typing import Any

import numpy as np

from otr_gpu.device.arrays import Array, to_device, to_host
from otr_gpu.hosts.mean_field.objects.traits import is_kohn_sham, is_on_gpu, reference_of
from otr_gpu.scf.determinant import Reference
from otr_gpu.surrogate.job import Vv10

_VARIABLES = {"LDA": 1, "GGA": 4, "MGGA": 5}
# For each spin, the density, its gradient and tau at an inner and an outer valence point.
SAMPLE = np.array(
    [
        [[0.3, 0.02], [0.2, 0.03], [-0.3, 0.02], [0.1, -0.04], [0.7, 0.05]],
        [[0.2, 0.01], [0.1, 0.02], [-0.2, 0.01], [0.1, -0.02], [0.5, 0.03]],
    ]
)
_SAMPLE_STEP = 1e-5
_SMOOTH_SWINGS = 2.0  # PBE has 0.6, PW91 1.5 and wB97X 25


def functional_type(mf: Any) -> str:
    """Return 'LDA', 'GGA', 'MGGA', or 'HF' if there is nothing to integrate on a grid."""
    return mf._numint._xc_type(mf.xc) if is_kohn_sham(mf) else "HF"


def is_collinear(mf: Any) -> bool:
    """Whether the functional sees the alpha and beta densities alone."""
    return functional_type(mf) == "HF" or getattr(mf._numint, "collinear", "col").startswith("c")


def has_kernel(mf: Any) -> bool:
    """Whether the functional has second derivatives, and they are those of its potential.

    DIIS never asks for them, so a functional from `define_xc_` may lack them or have wrong ones.
    """
    if not is_collinear(mf):
        return not mf.collinear.startswith("n")
    count = variable_count(mf)
    if not count or is_on_gpu(mf):
        return True
    numint = mf._numint._to_numint1c() if mf.istype("GHF") else mf._numint
    spin = int(reference_of(mf) is not Reference.RESTRICTED)
    density = SAMPLE[: spin + 1, :count]
    change = density * np.linspace(1, -0.6, density.size).reshape(density.shape)

    def derivative(step: float, order: int) -> Any:
        rho = (density + step * change).squeeze()
        values = numint.eval_xc_eff(mf.xc, rho, deriv=order, spin=spin)[order]
        return values.reshape(density.shape[:2] * order + (-1,))

    expected = (derivative(_SAMPLE_STEP, 1) - derivative(-_SAMPLE_STEP, 1)) / (2 * _SAMPLE_STEP)
    try:
        actual = np.einsum("axbyp,byp->axp", derivative(0, 2), change)
    except (AssertionError, NotImplementedError, ValueError):  # PySCF's ways to say it has none
        return False
    return bool(np.abs(actual - expected).max() <= 1e-5 * np.abs(expected).max())


def oscillates(mf: Any, like: Array) -> bool:
    """Whether a GGA's kernel swings with the reduced gradient, as fitted power series do."""
    return _swings(mf, like) > _SMOOTH_SWINGS


def _swings(mf: Any, like: Array) -> float:
    """Sum the changes of the curvature along the reduced gradient, in units of LDA exchange."""
    numint = mf._numint._to_numint1c() if mf.istype("GHF") else mf._numint
    reduced, density = np.linspace(0, 5, 101), 0.05
    unit, rho = 2 * (3 * np.pi**2) ** (1 / 3) * density ** (4 / 3), np.zeros((4, 101))
    rho[0], rho[1] = density, unit * reduced
    kernel = numint.eval_xc_eff(mf.xc, to_device(rho, like), deriv=2, spin=0)[2]
    curvature = to_host(kernel)[1, 1] * unit**2 / (0.7386 * density ** (4 / 3))
    return float(np.abs(np.diff(curvature)).sum())


def variable_count(mf: Any) -> int:
    """The number of density variables of the functional; 0 if it is exact exchange alone."""
    return _VARIABLES.get(functional_type(mf), 0)


def vv10_parameters(mf: Any) -> tuple[Vv10, ...]:
    if not (is_kohn_sham(mf) and mf.do_nlc()):
        return ()
    terms = mf._numint.nlc_coeff(mf.xc if mf._numint.libxc.is_nlc(mf.xc) else mf.nlc)
    return tuple(Vv10(float(b), float(c), float(factor)) for (b, c), factor in terms)


def exchange_parameters(mf: Any) -> tuple[float, float, float]:
    """Return the range parameter, and the shares of long-range and short-range exchange."""
    if not is_kohn_sham(mf):
        return 0.0, 1.0, 1.0
    omega, long_range, short_range = mf._numint.rsh_and_hybrid_coeff(mf.xc, mf.mol.spin)
    return float(omega), float(long_range), float(short_range)
