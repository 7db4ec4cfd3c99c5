"""The mathematics of orbital symmetrization (Greiner and Eriksen, arXiv:2302.13654)."""
