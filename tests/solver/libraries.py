"""PyTorch and JAX as back ends. They are imported only by tests with the marker `autodiff`."""

from contextlib import contextmanager

import numpy as np


class Torch:
    def __init__(self, requires_grad):
        import torch

        self.xp, self.requires_grad = torch, requires_grad

    def put(self, values, dtype="float64"):
        return self.xp.tensor(np.array(values, dtype=dtype), requires_grad=self.requires_grad)

    def get(self, array):
        """PyTorch refuses this for a tensor with a graph, and the solver must make none."""
        return array.detach().numpy() if array.is_leaf else array.numpy()


class Jax:
    def __init__(self):
        import jax.numpy

        self.xp = jax.numpy

    def put(self, values, dtype="float64"):
        return self.xp.asarray(np.array(values, dtype=dtype))

    def get(self, array):
        assert isinstance(array, self.xp.ndarray)
        return np.asarray(array)


@contextmanager
def library(name):
    """Yield "torch", "torch-grad", "jax" or, with JAX's default of 32 bits, "jax-32"."""
    if name.startswith("torch"):
        yield Torch(requires_grad=name == "torch-grad")
        return
    import jax

    with jax.enable_x64(name == "jax"):
        yield Jax()
