"""Triplet NiC: what plain DIIS converges to, and what one more line finds."""

import pyscf

import otr_gpu

mol = pyscf.M(atom="Ni 0 0 0; C 0 0 2.0", basis="cc-pvdz", spin=2, verbose=0)

diis = mol.UHF().run(max_cycle=100)
print(f"DIIS     {diis.e_tot:.6f}  converged: {diis.converged}")

mf = otr_gpu.trust_region(mol.UHF()).run()
print(f"otr_gpu  {mf.e_tot:.6f}  converged: {mf.converged}  stable: {mf.result.stable}")
