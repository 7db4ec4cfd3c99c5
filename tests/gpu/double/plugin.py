"""Importing this module installs the double."""

import os

from tests.gpu.double import modules

os.environ["OTR_GPU_KERNELS"] = "0"  # CUDA source cannot run here
modules.install()
modules.import_gpu4pyscf()

from tests.gpu.double import gradients, leaves, periodic  # noqa: E402, F401

leaves.install()
