"""Non-redundant orbital rotations and the exponential map."""
