"""Benchmarks of otr_gpu against its peers. Run them as modules, from the repository root."""
