"""The adapter for Psi4's SCF wavefunctions. It imports no PySCF."""
