"""The benchmark systems. docs/benchmarks.md says where they come from."""

import json
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyscf.pbc.dft  # noqa: F401
from pyscf import dft, gto, pbc, scf

Case = dict[str, Any]
SETS = ("hard", "reported", "speed", "everyday", "large", "diatomics")


def load(set_name: str) -> dict[str, Case]:
    return json.loads((Path(__file__).parent / "cases" / f"{set_name}.json").read_text())


def mean_field(case: Case) -> Any:
    """Return a fresh, silent PySCF object for `case`."""
    settings = {
        "ecp": None,
        "charge": 0,
        "spin": 0,
        "symmetry": False,
        "cart": False,
        "max_memory": 12000,
    }
    settings = {name: case.get(name, default) for name, default in settings.items()}
    mol = gto.M(atom=case["atom"], basis=case["basis"], verbose=0, **settings)
    mf = getattr(dft if "xc" in case else scf, case["method"])(mol)
    if "xc" in case:
        mf.xc, mf.grids.level = case["xc"], case.get("grid_level", mf.grids.level)
    mf = mf.x2c() if case.get("x2c") else mf
    mf = mf.density_fit() if case.get("density_fit") else mf
    mf = mf.PCM() if case.get("pcm") else mf
    mf = mf.smearing(case["smearing"]) if "smearing" in case else mf
    mf.set(init_guess=case.get("init_guess", "atom"), chkfile=None)
    return _excited(mf, case) if "moves" in case else mf


def cell_mean_field(case: Case) -> Any:
    """Likewise for a case of `periodic.json`. Without a `kmesh` it is at Gamma alone."""
    names = ("atom", "a", "basis", "pseudo", "ke_cutoff", "mesh", "precision")
    with warnings.catch_warnings():  # of an odd number of electrons in one cell
        warnings.simplefilter("ignore")
        cell = pbc.gto.M(**{name: case[name] for name in names if name in case}, verbose=0)
    k_points = [cell.make_kpts(case["kmesh"])] if "kmesh" in case else []
    mf = getattr(pbc.dft if "xc" in case else pbc.scf, case["method"])(cell, *k_points)
    mf.set(chkfile=None, **{name: case[name] for name in ("xc", "exxdiv") if name in case})
    mf = mf.density_fit() if case.get("density_fit") else mf
    return mf.smearing(case["sigma"]) if "sigma" in case else mf


def size(case: Case) -> int:
    return mean_field(case).mol.nao


def ground_orbitals(case: Case) -> Any:
    """Return `mo_coeff` of the closed shell, for both spins."""
    closed = {name: value for name, value in case.items() if name != "moves"}
    mf = mean_field(closed | {"method": "R" + case["method"][1:]}).run()
    if not mf.converged:
        raise RuntimeError(f"the ground state of {case['atom']} did not converge")
    return np.stack([mf.mo_coeff] * 2)


def _excited(mf: Any, case: Case) -> Any:
    """A move is a spin, a hole and a particle. The HOMO is -1 and the LUMO is 0."""
    mo_coeff = ground_orbitals(case) if case.get("orbitals") is None else case["orbitals"]
    pairs, mo_occ = mf.mol.nelectron // 2, np.zeros((2, mo_coeff.shape[2]))
    mo_occ[:, :pairs] = 1
    for spin, hole, particle in case["moves"]:
        mo_occ[spin, [pairs + hole, pairs + particle]] = 0, 1
    return scf.addons.mom_occ(mf, mo_coeff, mo_occ).set(mo_coeff=mo_coeff, mo_occ=mo_occ)


def alkane(carbons: int, bond: float = 1.5, basis: str = "cc-pvdz") -> Case:
    """An all-trans alkane with tetrahedral angles, C-C of `bond` and C-H of 1.09 angstrom."""
    along, across = math.sqrt(2 / 3), math.sqrt(1 / 3)
    atoms = []
    for index in range(carbons):
        side = 1 if index % 2 else -1
        x, y = index * bond * along, side * bond * across / 2
        atoms.append(("C", (x, y, 0.0)))
        atoms += [("H", (x, y + side * 1.09 * across, z * 1.09 * along)) for z in (1, -1)]
        for end, direction in ((0, -1), (carbons - 1, 1)):
            if index == end:
                atoms.append(("H", (x + direction * 1.09 * along, y - side * 1.09 * across, 0.0)))
    return {
        "atom": atoms,
        "basis": basis,
        "method": "RHF",
        "max_memory": 4000,
        "init_guess": "minao",
    }
