"""The order of random excited states with diffuse functions, against dense Hessians.

    python -m benchmarks.excited_verdicts [SEED ...] [--first N] [--count N] [--jobs N]

Each run has the default settings, and a forced form of the surrogate. Degenerate orbitals are
turned at random first. A run may lose the state only if PySCF's maximum overlap does too. It may
end unconverged only if that fails also with as many cycles as all our tries have together, and if
PySCF's gradient there departs from linear by more than its tolerance within 0.001 radian.
"""

import math
import sys
from typing import Any

import numpy as np
from pyscf import gto, scf
from scipy.linalg import expm

import otr_gpu
from benchmarks import dense, verdicts
from benchmarks.sweeps import Outcome, sweep
from otr_gpu import Status

_SOFT, _STATIONARY = 0.01, 1e-4
_TRIES = 5
_DEGENERATE = 1e-4
# The atoms with `r` in angstrom, the basis, and the bond's usual length.
MOLECULES = {
    "HF": ("F 0 0 0; H 0 0 {r}", "6-31++g", 0.92),
    "BH": ("B 0 0 0; H 0 0 {r}", "6-31++g", 1.23),
    "LiH": ("Li 0 0 0; H 0 0 {r}", "6-31++g", 1.6),
    "HCl": ("Cl 0 0 0; H 0 0 {r}", "6-31++g", 1.27),
    "H2": ("H 0 0 0; H 0 0 {r}", "aug-cc-pvdz", 0.74),
    "N2": ("N 0 0 0; N 0 0 {r}", "6-31+g", 1.1),
    "CO": ("C 0 0 0; O 0 0 {r}", "6-31+g", 1.13),
    "water": ("O 0 0 0; H .93 0 -.24; H 0 0 {r}", "6-31++g", 0.96),
    "ammonia": ("N 0 0 0; H .97 0 -.29; H -.4 .88 -.29; H 0 0 {r}", "6-31++g", 1.01),
}
# VV10's dense Hessian would take longer than all the others together.
FUNCTIONALS = ("hf",) * 5 + tuple(xc for xc in verdicts.FUNCTIONALS if xc != "wb97m-v")


def excited(closed: Any, moves: list[tuple[int, int, int]], seed: int) -> tuple[Any, Any, Any]:
    """Return the job with free spins, and its start. A move is a spin, a hole and a particle."""
    closed.run(chkfile=None)
    orbitals = closed.mo_coeff.copy()
    noise = np.random.default_rng(seed).standard_normal((len(orbitals),) * 2)
    steps = np.flatnonzero((np.diff(closed.mo_energy) > _DEGENERATE) | (np.diff(closed.mo_occ) < 0))
    for shell in np.split(np.arange(len(closed.mo_energy)), steps + 1):
        own = orbitals[:, shell]
        orbitals[:, shell] = own @ np.linalg.eigh(own.T @ (noise + noise.T) @ own)[1]
    mo_occ = np.array([closed.mo_occ / 2] * 2)
    for spin, hole, particle in moves:
        mo_occ[spin, [hole, particle]] = 0, 1
    free = closed.to_uks(closed.xc) if hasattr(closed, "xc") else closed.to_uhf()
    return free, np.array([orbitals] * 2), mo_occ


def case(seed: int) -> tuple[str, Any, Any, Any]:
    """One in six moves an electron of each spin."""
    rng = np.random.default_rng(seed)
    name, xc = list(MOLECULES)[seed % len(MOLECULES)], str(rng.choice(FUNCTIONALS))
    atom, basis, usual = MOLECULES[name]
    length = round(usual * rng.uniform(0.95, 1.15), 3)
    mol = gto.M(atom=atom.format(r=length), basis=basis, verbose=0)
    closed = mol.RHF() if xc == "hf" else mol.RKS(xc=xc)
    if xc != "hf":
        closed.grids.level = 2
    pairs = mol.nelec[0]
    hole, particle = max(pairs - int(rng.geometric(0.45)), 0), pairs + int(rng.integers(6))
    moves = [(spin, hole, particle) for spin in range(1 + (rng.random() < 1 / 6))]
    text = f"{name} {xc} r={length} {hole} to {particle}{' twice' * (len(moves) - 1)}"
    return text, *excited(closed, moves, seed)


def has_character(mf: Any, mo_coeff: Any, mo_occ: Any) -> bool:
    overlaps = [
        old[:, filled > 0].T @ mf.get_ovlp() @ new[:, now > 0]
        for old, filled, new, now in zip(mo_coeff, mo_occ, mf.mo_coeff, mf.mo_occ, strict=True)
    ]
    return all(np.linalg.norm(overlap, -2) ** 2 > 0.5 for overlap in overlaps)


def maximum_overlap_reaches(mf: Any, mo_coeff: Any, mo_occ: Any, tries: int) -> bool:
    peer = scf.addons.mom_occ(mf.copy(), mo_coeff, mo_occ)
    peer.run(mf.make_rdm1(mo_coeff, mo_occ), max_cycle=tries * mf.max_cycle)
    return peer.converged and has_character(peer, mo_coeff, mo_occ)


def roughness(mf: Any) -> float:
    """Return how far PySCF's gradient is from linear over a thousandth of a radian."""
    angles = np.random.default_rng(0).standard_normal((2, *[mf.mo_coeff.shape[2]] * 2))
    angles *= mf.mo_occ[:, :, None] > mf.mo_occ[:, None, :]
    generators = 1e-3 * (angles - angles.swapaxes(1, 2)) / np.linalg.norm(angles)
    start, near, far = (
        mf.get_grad(mf.mo_coeff @ expm(share * generators), mf.mo_occ) for share in (0, 0.1, 1)
    )
    # One side alone: at a node the departure is odd, and those of two sides would cancel.
    return float(np.linalg.norm(far - start - 10 * (near - start)))


def outcome_of(text: str, mf: Any, mo_coeff: Any, mo_occ: Any) -> Outcome:
    ours = otr_gpu.trust_region(mf, excited=True).run(mo_coeff, mo_occ)
    result, plain = ours.result, ours.undo_trust_region()
    text += f": {ours.e_tot:.7f}, order {result.order}"
    if not result.converged:
        is_lost = result.status in (Status.COLLAPSED, Status.DRIFTED)
        departure = 0.0 if is_lost else roughness(plain)
        is_rough, tries = departure > math.sqrt(mf.conv_tol), 1 if is_lost else _TRIES
        text += "" if is_lost else f", roughness {departure:.1e}"
        faults = {
            f"ended as {result.status.value}": not (is_lost or is_rough),
            "maximum overlap reaches it": maximum_overlap_reaches(mf, mo_coeff, mo_occ, tries),
        }
        return Outcome.of(text, result, faults, {"lost": is_lost, "rough functional": is_rough})
    values = np.linalg.eigvalsh(dense.free_spin_hessian(plain))
    least, most = (np.sum(values < verdicts.THRESHOLD + margin) for margin in (-1e-5, 1e-5))
    faults = {
        f"the dense order is {least}": result.order not in range(least, most + 1),
        "not stationary": np.linalg.norm(plain.get_grad(ours.mo_coeff, ours.mo_occ)) > _STATIONARY,
        "another state": not has_character(plain, mo_coeff, mo_occ),
    }
    return Outcome.of(text, result, faults, {"soft modes": any(abs(values) < _SOFT)})


def judge(seed: int) -> Outcome:
    text, *job = case(seed)
    form = list(verdicts.FORMS)[seed % len(verdicts.FORMS)]
    with verdicts.forced(form):
        return outcome_of(f"{text}, {form}", *job)


if __name__ == "__main__":
    sys.exit(sweep(__doc__, judge, count=140))
