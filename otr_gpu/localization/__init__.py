"""The mathematics of orbital localization, in the array API."""
