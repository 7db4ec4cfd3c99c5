"""The adapter for Psi4's SCF wavefunctions. Only `surrogate.py` and `translation.py` need PySCF."""
