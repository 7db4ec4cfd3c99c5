"""Localization and symmetrization for PySCF molecules. Integrals are made once, on the host."""
