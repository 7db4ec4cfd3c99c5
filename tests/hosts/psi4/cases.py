"""Hartree-Fock cases for both hosts: atoms in bohr, spin, and whether it is restricted."""

WATER = "O 0 0 0.22; H 0 1.43 -0.89; H 0 -1.43 -0.89"
STRETCHED_HYDROGEN = "H 0 0 0; H 0 0 5"
TWISTED_ETHYLENE = (
    "C 0 0 1.35; C 0 0 -1.35; H 1.75 0 2.4; H -1.75 0 2.4; H 0 1.75 -2.4; H 0 -1.75 -2.4"
)
BASIS = "cc-pvdz"
CASES = {
    "water": (WATER, 0, True),
    "triplet water": (WATER, 2, False),
    "hydrogen atom": ("H 0 0 0", 1, False),
    "stretched hydrogen": (STRETCHED_HYDROGEN, 0, False),
    "twisted ethylene": (TWISTED_ETHYLENE, 0, False),
}
