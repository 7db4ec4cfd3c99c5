"""Choosing the best surrogate that pays and fits in memory."""

import os
from typing import Any

import numpy as np
from pyscf import lib

from otr_gpu.hosts.mean_field import fitting_bases, integrals
from otr_gpu.hosts.mean_field.exact import ExactModel
from otr_gpu.hosts.mean_field.support import *
from otr_gpu.scf.cheap_model import CheapModel
from otr_gpu.scf.field import Surrogate
from otr_gpu.scf.fitted import FittedTerm


def choose_surrogate(exact):
    mf = exact.mf; mol = mf.mol
    if mol.nao < int(os.environ.get("TINY", 40)): return None
    rung = os.environ.get("RUNG", "small")
    auxmol = getattr(fitting_bases, rung + "_basis")(mol)
    omega, lr, sr = mf._numint.rsh_and_hybrid_coeff(mf.xc, mol.spin) if is_kohn_sham(mf) else (0, 1, 1)
    terms = [FittedTerm(integrals.fitted_tensor(mol, auxmol), 1.0, sr)]
    if omega: terms.append(FittedTerm(integrals.fitted_tensor(mol, auxmol, omega), 0.0, lr - sr))
    if is_kohn_sham(mf) and integrals.variable_count(mf):
        terms.append(integrals.grid_term(mf, integrals.coarse_grid(mol, eval(os.environ.get("GRID", "1")))))
    model = CheapModel(exact.core_hamiltonian, exact.overlap, mf.energy_nuc(), terms)
    return Surrogate(f"{rung} {auxmol.nao}", model, float(os.environ.get("ERR", 0.01)), True, rung != "minimal")
