"""CASSCF beside PySCF's own solver: python -m benchmarks.casscf [--repeats N] [case ...]

Both start from the same orbitals, with default tolerances, on one thread. PySCF gets `fix_spin_`,
which slows it, only where it would end in another spin. A time is the least CPU time of N runs.
"""

import argparse
import time

import pyscf
from pyscf import mcscf
from pyscf.mcscf import avas
from threadpoolctl import threadpool_limits

import otr_gpu

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
BENZENE = (
    "C 0 1.396 0; C 1.209 0.698 0; C 1.209 -0.698 0; C 0 -1.396 0; C -1.209 -0.698 0; "
    "C -1.209 0.698 0; H 0 2.479 0; H 2.147 1.240 0; H 2.147 -1.240 0; H 0 -2.479 0; "
    "H -2.147 -1.240 0; H -2.147 1.240 0"
)


def mean_field(atom, basis="cc-pvdz", fitted=False, **keywords):
    mf = pyscf.M(atom=atom, basis=basis, verbose=0, **keywords).RHF()
    return otr_gpu.trust_region(mf.density_fit() if fitted else mf).run()


def nitrogen(distance, size=(6, 6), basis="cc-pvdz"):
    # DIIS keeps the symmetric solution, whose frontier orbitals are the valence ones.
    mf = pyscf.M(atom=f"N 0 0 0; N 0 0 {distance}", basis=basis, verbose=0).RHF().run()
    return mcscf.CASSCF(mf, *size)


def by_character(mf, labels):
    orbital_count, electrons, orbitals = avas.avas(mf, labels, openshell_option=3)
    mc = mcscf.CASSCF(mf, orbital_count, electrons)
    mc.mo_coeff = orbitals
    return mc


def lithium_fluoride():
    mf = mean_field("Li 0 0 0; F 0 0 3.0", symmetry=True)
    mc = mcscf.CASSCF(mf, 6, 6)
    mc.mo_coeff = mc.sort_mo_by_irrep({"A1": 2, "E1x": 2, "E1y": 2}, {"A1": 3})
    return mc.state_average_([0.5, 0.5])


CASES = {
    "n2-1.1": lambda: nitrogen(1.1),
    "n2-2.5": lambda: nitrogen(2.5),
    "water": lambda: mcscf.CASSCF(mean_field(WATER), 4, 4),
    "lif-2-states": lithium_fluoride,
    "cro-quintet": lambda: by_character(
        mean_field("Cr 0 0 0; O 0 0 1.62", "def2-svp", spin=4), ["Cr 3d", "Cr 4s", "O 2p"]
    ),
    "n2-large-ci": lambda: nitrogen(1.6, (10, 10)),
    "benzene": lambda: by_character(mean_field(BENZENE, "6-31g*"), ["C 2pz"]),
    "benzene-df": lambda: by_character(mean_field(BENZENE, "6-31g*", fitted=True), ["C 2pz"]),
}


def plain(mc):
    peer = mc.copy()
    peer.fcisolver = mc.fcisolver.copy()
    return peer


def with_fixed_spin(mc):
    return plain(mc).fix_spin_(ss=spin_square(mc))


def spin_square(mc):
    return mc.mol.spin * (mc.mol.spin + 2) / 4


def timed_peer(mc, repeats=1):
    peer, seconds = timed(plain, mc, repeats)
    found = peer.fcisolver.spin_square(peer.ci, mc.ncas, mc.nelecas)[0]
    if abs(found - spin_square(mc)) < 1e-3:
        return peer, seconds
    return timed(with_fixed_spin, mc, repeats)


def timed(prepare, mc, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        solved = prepare(mc).run()
        times.append(time.process_time() - start)
    return solved, min(times)


def row(name, repeats):
    mc = CASES[name]()
    peer, peer_time = timed_peer(mc, repeats)
    ours, our_time = timed(otr_gpu.trust_region, mc, repeats)
    _, unchecked = timed(lambda mc: otr_gpu.trust_region(mc, stability=False), mc, repeats)
    work = ours.result.exact
    return (
        f"| {name} ({sum(mc.nelecas)},{mc.ncas}) | {mc.mol.nao} | {ours.e_tot:.6f} "
        f"| {1e3 * (ours.e_tot - peer.e_tot):z.3f}{'' if peer.converged else ' (unconverged)'} "
        f"| {ours.result.status.value} | {work.points} / {work.products} | {peer_time:.2f}"
        f"{' with fix_spin_' if hasattr(peer.fcisolver, 'ss_value') else ''} "
        f"| {our_time / peer_time:.2f} | {unchecked / peer_time:.2f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    print(
        "| Case | Functions | Energy, Eh | Over PySCF's, mEh | Status | Points / products "
        "| PySCF, s | Time ratio | Unchecked |\n|---|--:|--:|--:|---|--:|--:|--:|--:|"
    )
    with threadpool_limits(1):
        for name in arguments.cases or CASES:
            print(row(name, arguments.repeats), flush=True)


if __name__ == "__main__":
    main()
