"""The mathematics of the SCF energy and of its surrogate, in the array API."""
