"""One whitening of the fitting functions, which serves Coulomb and any exchange kernel."""

from dataclasses import dataclass

from otr_gpu.device.arrays import Array, identity, namespace
from otr_gpu.surrogate.provider import IntegralProvider


@dataclass(frozen=True)
class ExactExchange:
    """A functional's shares of exchange at long and short range, which `omega` divides."""

    omega: float = 0.0
    long_range: float = 1.0
    short_range: float = 1.0

    def __bool__(self) -> bool:
        return bool(self.short_range or (self.omega and self.long_range))


def whitening_of(host: IntegralProvider, ridge: float) -> Array:
    """Return rows that are orthonormal in the Coulomb metric, raised by a relative `ridge`."""
    metric = host.fitting_metric()
    xp, size = namespace(metric), metric.shape[0]
    metric = metric + identity(size, like=metric) * (ridge * xp.linalg.diagonal(metric))
    metric = xp.linalg.cholesky(metric)
    return xp.linalg.inv(metric)


def exchange_kernel(host: IntegralProvider, exchange: ExactExchange, whitening: Array) -> Array:
    """Return the kernel of range-separated exchange between the whitened fitting functions.

    What a Coulomb fit misses is too fine for the long-range kernel to see, so that needs no fit of
    its own.
    """
    kernel = whitening @ host.fitting_metric(exchange.omega) @ whitening.T
    kernel *= exchange.long_range - exchange.short_range
    kernel += exchange.short_range * identity(kernel.shape[0], like=kernel)
    return kernel
