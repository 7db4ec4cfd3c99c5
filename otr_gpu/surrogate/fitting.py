"""One whitening of the fitting functions, which serves Coulomb and any exchange kernel."""

from dataclasses import dataclass

from otr_gpu.device.arrays import Array, identity, namespace, zeros
from otr_gpu.surrogate.provider import IntegralProvider


@dataclass(frozen=True)
class ExactExchange:
    """A functional's shares of exchange at long and short range, which `omega` divides."""

    omega: float = 0.0
    long_range: float = 1.0
    short_range: float = 1.0

    def __bool__(self) -> bool:
        return bool(self.short_range or (self.omega and self.long_range))


def whitened(host: IntegralProvider, exchange: ExactExchange, ridge: float) -> tuple[Array, Array]:
    """Return combinations of fitting functions as rows, and each one's share of exchange.

    They are orthonormal in the Coulomb metric, raised by a relative `ridge`, and orthogonal in the
    long-range one. What a Coulomb fit misses is too fine for the long-range kernel to see, so range
    separation needs no fit of its own.
    """
    metric = host.fitting_metric()
    xp, size = namespace(metric), metric.shape[0]
    metric = metric + identity(size, like=metric) * (ridge * xp.linalg.diagonal(metric))
    metric = xp.linalg.cholesky(metric)
    rows = xp.linalg.inv(metric)
    del metric
    if not exchange.omega:
        return rows, zeros((size,), like=rows) + exchange.short_range
    far, turn = xp.linalg.eigh(rows @ host.fitting_metric(exchange.omega) @ rows.T)
    return turn.T @ rows, exchange.short_range + (exchange.long_range - exchange.short_range) * far
