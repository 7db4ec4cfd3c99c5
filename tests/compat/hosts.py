"""A stateful host that raises on any breach of OpenTrustRegion's calling contract."""

import numpy as np


class StrictHost:
    """`function(x)` gives the value, gradient and Hessian."""

    def __init__(self, function, x, put=np.asarray, get=np.asarray):
        self.function, self.put, self.get = function, put, get
        self.x = np.array(x, dtype=float)
        self.values, self.trials, self.products, self.tried = [], 0, 0, []

    def read(self, array):
        assert array.shape == self.x.shape
        values = np.array(self.get(array))
        assert values.dtype == np.float64
        array[...] = np.nan  # the solver must not depend on what it handed out
        return values

    def obj_func(self, kappa):
        assert self.values, "obj_func came before the first update"
        self.trials += 1
        self.tried.append(self.read(kappa))
        return self.function(self.x + self.tried[-1])[0]

    def update_orbs(self, kappa, grad, h_diag):
        step = self.read(kappa)
        if self.values:
            assert any(np.array_equal(step, tried) for tried in self.tried), "an untried step"
        else:
            assert not step.any(), "the first step is not zero"
        self.x, self.tried = self.x + step, []
        value, self.gradient, self.hessian = self.function(self.x)
        assert value <= min(self.values, default=np.inf) + 1e-11, "moved by a rejected step"
        self.values.append(value)
        grad[...], h_diag[...] = self.put(self.gradient), self.put(self.hessian.diagonal().copy())
        update = len(self.values)

        def hess_x(x, out):
            assert update == len(self.values), "an old hess_x was called"
            self.products += 1
            out[...] = self.put(self.hessian @ self.read(x))

        return value, hess_x

    @property
    def rms_gradient(self):
        return np.sqrt(np.mean(self.gradient**2))

    @property
    def lowest_eigenvalue(self):
        return np.linalg.eigvalsh(self.hessian)[0]
