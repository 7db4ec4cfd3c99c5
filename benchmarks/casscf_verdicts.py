"""CASSCF's verdicts against dense Hessians, for random diatomics, spins and active spaces.

    python -m benchmarks.casscf_verdicts [SEED ...] [--first N] [--count N] [--jobs N]

The active orbitals are the frontier ones, which often makes a poor space with very soft rotations.
Each run has the default settings, and may go on once if it is out of steps. It must end in a
minimum, at which PySCF's Hessian has no negative eigenvalue, and below which a far tighter run
does not get after a shake.
"""

import sys
from typing import Any

import numpy as np
from pyscf import gto, mcscf
from pyscf.data import elements, radii
from scipy.linalg import expm

import otr_gpu
from benchmarks import dense
from benchmarks.sweeps import Outcome, sweep

THRESHOLD, SAME_ENERGY = -2e-7, 1e-6  # the default `stability_tol`, and as much for the gradient
_ZERO, _SOFT = 1e-6, 1e-3
_SHAKE, _FREE_TURN = 0.03, 0.3  # radians, the norm of all angles
_FIRST = ("Li", "Be", "B", "C", "N", "O", "F", "Na", "Mg", "Al", "Si", "Cl", "Sc", "Cr", "Cu")
_SECOND = ("H", "H", "H", "H", "Li", "Be", "C", "N", "O", "F")


def case(seed: int) -> tuple[str, Any]:
    """Every third has the symmetry C2v, and every fifth of the others averages two states."""
    rng = np.random.default_rng(seed)
    first, second = rng.choice(_FIRST), rng.choice(_SECOND)
    charges = [elements.charge(first), elements.charge(second)]
    length = round(radii.COVALENT[charges].sum() * radii.BOHR * rng.uniform(0.85, 1.5), 3)
    spin, basis = sum(charges) % 2 + 2 * int(rng.random() < 0.4), rng.choice(["3-21g", "6-31g"])
    electrons = min(spin + 2 * int(rng.integers(spin < 2, 3)), sum(charges))
    orbitals = min((electrons + spin) // 2 + int(rng.integers(1, 4)), 6)
    group = "C2v" if seed % 3 == 2 else False
    atom = f"{first} 0 0 0; {second} 0 0 {length}"
    mol = gto.M(atom=atom, basis=str(basis), spin=spin, symmetry=group, verbose=0)
    mc = mcscf.CASSCF(mol.RHF().run(chkfile=None), orbitals, electrons)
    name = f"{first}{second} r={length} {basis} 2S={spin} ({electrons},{orbitals})"
    if seed % 5 == 4 and not group:
        return f"{name} two states", mc.state_average([0.5, 0.5])
    return f"{name} {group or 'C1'}", mc


def shaken_energy(mc: Any, hessian: np.ndarray, seed: int) -> float:
    """Turn all orbitals a little, and far where that costs nothing, and minimize again.

    That finds the saddle points which fall only in third or fourth order.
    """
    rng, size = np.random.default_rng(seed), mc.mo_coeff.shape[1]
    count = mc.uniq_var_indices(size, mc.ncore, mc.ncas, mc.frozen).sum()
    values, modes = np.linalg.eigh(hessian[:count, :count])
    is_free = abs(values) < _ZERO
    lengths = np.where(is_free, _FREE_TURN / max(is_free.sum(), 1) ** 0.5, _SHAKE / count**0.5)
    turn = expm(mc.unpack_uniq_var(modes @ (lengths * rng.standard_normal(count))))
    tight = otr_gpu.trust_region(mc, stability_tol=1e-8, gradient_tol=1e-8, max_iterations=200)
    return tight.run(mc.mo_coeff @ turn, mc.ci, conv_tol=1e-12).e_tot


def judge(seed: int) -> Outcome:
    name, mc = case(seed)
    ours = otr_gpu.trust_region(mc).run()
    if is_long := ours.result.status is otr_gpu.Status.MAX_ITERATIONS:
        ours.run()
    result, plain = ours.result, ours.undo_trust_region()
    values = np.linalg.eigvalsh(hessian := dense.casscf_hessian(plain))
    drop = ours.e_tot - shaken_energy(plain, hessian, seed)
    faults = {
        f"ended as {result.status.value}": not result.stable,
        "saddle point verified": result.stable and values[0] < THRESHOLD,
        f"goes on down by {drop:.1e}": result.stable and drop > SAME_ENERGY,
    }
    traits = {
        "out of steps, and run again": is_long,
        "zero modes": any(abs(values) < _ZERO),
        "soft modes": any((values > _ZERO) & (values < _SOFT)),
    }
    return Outcome.of(f"{name}: {ours.e_tot:.7f}, lowest {values[0]:+.1e}", result, faults, traits)


if __name__ == "__main__":
    sys.exit(sweep(__doc__, judge, count=300))
