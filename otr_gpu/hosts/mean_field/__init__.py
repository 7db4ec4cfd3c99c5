"""The adapter for PySCF's molecular mean fields."""
