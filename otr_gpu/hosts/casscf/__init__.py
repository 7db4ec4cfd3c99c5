"""PySCF's CASSCF: orbitals and CI coefficients as one objective, on the CPU."""
