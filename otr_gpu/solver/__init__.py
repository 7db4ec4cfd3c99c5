"""The trust-region solver. It knows Points and the array API, and no chemistry."""
