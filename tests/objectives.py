"""Objectives with dense derivatives, as Points in any array library."""

import numpy as np


class DensePoint:
    """`function(x)` gives the value, gradient and Hessian in NumPy."""

    def __init__(self, function, x, backend, dtype="float64"):
        self.function, self.backend, self.dtype = function, backend, dtype
        self.x = np.array(x, dtype=float)
        self.value, gradient, self.hessian = function(self.x)
        self.gradient = backend.put(gradient, dtype)
        self.hessian_diagonal = backend.put(self.hessian.diagonal(), dtype)

    def hessian_product(self, vectors):
        return self.backend.put(self.backend.get(vectors) @ self.hessian, self.dtype)

    def move(self, step):
        return type(self)(self.function, self.x + self.backend.get(step), self.backend, self.dtype)


def quartic(hessian, gradient=0.0, strength=1.0):
    """`g.x + x.H.x / 2 + strength * sum(x^4) / 4`, which is bounded below for any `H`."""

    def function(x):
        return (
            float(np.sum(gradient * x) + x @ hessian @ x / 2 + strength * np.sum(x**4) / 4),
            gradient + hessian @ x + strength * x**3,
            hessian + np.diag(3 * strength * x**2),
        )

    return function


def rosenbrock(x):
    from scipy.optimize import rosen, rosen_der, rosen_hess

    return rosen(x), rosen_der(x), rosen_hess(x)


def random_hessian(rng, size, lowest):
    """A matrix with a dominant diagonal, as orbital Hessians have, and this lowest eigenvalue."""
    noise = rng.standard_normal((size, size)) * 0.3 / np.sqrt(size)
    matrix = np.diag(rng.permutation(np.geomspace(0.5, 20, size))) + noise + noise.T
    return matrix + (lowest - np.linalg.eigvalsh(matrix)[0]) * np.eye(size)
