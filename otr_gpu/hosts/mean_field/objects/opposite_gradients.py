"""Keeping a functional finite where the gradients of the two spins' densities cancel.

They do so to round-off at a centre of inversion between an antiferromagnet's sublattices, and a
uniform mesh often has a point there. libxc's derivatives of most GGAs and meta-GGAs are then NaN.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from otr_gpu.device.arrays import Array, namespace
from otr_gpu.hosts.mean_field.objects.functional import variable_count
from otr_gpu.hosts.mean_field.objects.traits import is_periodic, reference_of

# Relative to one spin's gradient. libxc gets the total from squares, so it resolves 1e-8.
_CANCELLED, _SEPARATION = 1e-7, 1e-6


@contextmanager
def finite_at_opposite_gradients(mf: Any) -> Iterator[None]:
    """This covers the mean field's own builds and the surrogate's, which share its `_numint`."""
    if not (is_periodic(mf) and reference_of(mf).channels == 2 and variable_count(mf) > 1):
        yield
        return
    attributes, name = vars(mf._numint), "eval_xc_eff"
    own = attributes.get(name)
    attributes[name] = partial(_evaluated_apart, mf._numint.eval_xc_eff)
    try:
        yield
    finally:
        del attributes[name]
        attributes.update({name: own} if own else {})


def _evaluated_apart(
    evaluate: Callable[..., Any], xc: str, rho: Array, *args: Any, **kw: Any
) -> Any:
    """`rho` is that of both spins, `(2, variables, points)`, or else it is left as it is."""
    if len(rho) == 2 and rho[0].ndim == 2:
        xp = namespace(rho[0])
        rho = xp.stack([rho[0], rho[1]])
        alpha, beta = rho[0, 1:4], rho[1, 1:4]
        cancel = xp.sum((alpha + beta) ** 2, axis=0) < _CANCELLED**2 * xp.sum(alpha**2, axis=0)
        beta *= 1 + _SEPARATION * cancel
    return evaluate(xc, rho, *args, **kw)
