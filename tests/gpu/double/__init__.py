"""A strict stand-in for CuPy, on which gpu4pyscf's own Python layer runs without a GPU.

It changes the whole process, so it is only ever loaded in one of its own:

    python -m pytest -p tests.gpu.double.plugin -m gpu tests/gpu
"""
