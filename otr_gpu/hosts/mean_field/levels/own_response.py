"""The exact Hessian of an object without overrides, from our own code.

PySCF's response evaluates the AOs again for each product, and its fitted exchange does not know
that the density has low rank. This takes the same grid and the same integrals, and so gives the
same products up to the round-off of float32.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from pyscf import dft, lib

from otr_gpu.device.arrays import HostArray, padded
from otr_gpu.device.complex import single
from otr_gpu.device.threads import mapped
from otr_gpu.hosts.mean_field.objects.functional import exchange_parameters
from otr_gpu.hosts.mean_field.objects.traits import (
    has_plain_fit,
    is_kohn_sham,
    is_on_gpu,
    is_stock,
    reference_of,
    without_solvent,
)
from otr_gpu.scf.determinant import Reference
from otr_gpu.scf.fock import Response
from otr_gpu.surrogate.exchange_correlation import GridTerm
from otr_gpu.surrogate.tensor import FittedTensor, FittedTerm

_CHUNK_BYTES = 2e7  # of a fitted tensor, unpacked at once

GridTerms = Callable[[], Sequence[GridTerm]]


def has_own_response(mf: Any, is_complex: bool) -> bool:
    """gpu4pyscf's response already works on orbitals, and on the factors of the density."""
    if is_on_gpu(mf) or is_complex or reference_of(mf) is Reference.GENERALIZED:
        return False
    if is_kohn_sham(mf):
        numint = mf._numint
        if type(numint) is not dft.numint.NumInt or any(n.startswith("nr_") for n in vars(numint)):
            return False
    return is_stock(without_solvent(mf), "gen_response")


def functional_response(
    terms: Sequence[GridTerm], occupied: Sequence[HostArray]
) -> Callable[[Sequence[HostArray]], list[Sequence[HostArray]]] | None:
    """Return the map to each term's response, or None if a kernel needs double precision."""
    rounded, responses = [single(part) for part in occupied], []
    for term in terms:
        if (response := term.exact_response(rounded)) is None:
            return None
        responses.append(response)
    return lambda factors: [response([single(x) for x in factors]) for response in responses]


def summed(parts: Sequence[Sequence[HostArray]]) -> list[HostArray]:
    """Add up the responses of several terms, in double precision."""
    return [np.sum(same, axis=0, dtype=float) for same in zip(*parts, strict=True)]


def own_response(
    mf: Any, terms: Sequence[GridTerm], occupied: Sequence[HostArray], room: float
) -> Response | None:
    """Return None if the functional's kernel at this density needs double precision.

    `room` is the free memory in bytes, of which unpacked tensors may take half.
    """
    if (functionals := functional_response(terms, occupied)) is None:
        return None
    has_tensor = has_plain_fit(mf) and not mf.only_dfj and mf.with_df._cderi is not None
    kernels = _exchange_kernels(mf)
    two_electron = [
        _from_tensor(mf.with_df, omega, share, occupied, room / 2 / len(kernels))
        if has_tensor and share
        else partial(_from_object, mf, omega, share, occupied)
        for omega, share in kernels.items()
    ]
    return lambda factors: summed([*functionals(factors), *(one(factors) for one in two_electron)])


def coulomb_and_exchange(mf: Any, occupied: Sequence[HostArray]) -> HostArray:
    """Return each channel's part of the object's own potential that needs no grid."""
    orbitals = padded(occupied)
    # The orbitals tell PySCF's fitted exchange that the densities have low rank.
    densities = lib.tag_array(
        orbitals @ orbitals.swapaxes(1, 2), mo_coeff=orbitals, mo_occ=np.ones(orbitals.shape[::2])
    )
    kernels = _exchange_kernels(mf).items()
    return np.sum([_potentials(mf, *one, densities, len(occupied))[:, 0] for one in kernels], 0)


def _exchange_kernels(mf: Any) -> dict[float, float]:
    """Return the share of each range, split as PySCF's build does. Zero also stands for Coulomb."""
    omega, long_range, short_range = exchange_parameters(mf)
    if not omega:
        return {0.0: short_range}
    if not long_range:
        return {0.0: 0.0, -omega: short_range}
    return {0.0: short_range, omega: long_range - short_range}


def _from_tensor(
    fitting: Any, omega: float, share: float, occupied: Sequence[HostArray], room: float
) -> Response:
    """Unpack the object's tensor in chunks: once if that fits in `room`, and else for each use."""
    size, rounded = len(occupied[0]), [single(part) for part in occupied]
    places = lib.unpack_tril(np.arange(size * (size + 1) // 2, dtype=float)).astype(int)
    height = max(int(_CHUNK_BYTES / 4 / size**2), 8)

    def prepared(packed: HostArray) -> Response:
        block = np.take(packed.astype(np.float32), places, axis=1).transpose(1, 0, 2).copy()
        tensor = FittedTensor([slice(0, size)], [np.arange(size)], [[block]])
        shares = [np.full(len(packed), share, np.float32)]
        return FittedTerm(tensor, [float(not omega)], shares).response(None, rounded)

    def over_chunks(task: Callable[[HostArray], Any]) -> Iterator[Any]:
        with fitting.range_coulomb(omega) if omega else nullcontext(fitting) as ranged:
            for block in ranged.loop(max(height, ranged.blockdim)):
                chunks = np.array_split(block, max(len(block) // height, 2))
                yield from mapped(task, [chunk for chunk in chunks if len(chunk)], block)

    needed = 4 * fitting.get_naoaux() * size * (size + 2 * sum(x.shape[1] for x in occupied))
    kept = list(over_chunks(prepared)) if needed < room else []

    def respond(factors: Sequence[HostArray]) -> list[HostArray]:
        lefts, totals = [single(left) for left in factors], [np.zeros(x.shape) for x in factors]
        streamed = over_chunks(lambda packed: prepared(packed)(lefts))
        for parts in mapped(lambda chunk: chunk(lefts), kept, lefts[0]) if kept else streamed:
            for total, part in zip(totals, parts, strict=True):
                total += part
        return totals

    return respond


def _from_object(
    mf: Any, omega: float, share: float, occupied: Sequence[HostArray], factors: Sequence[HostArray]
) -> list[HostArray]:
    half = np.stack([left @ right.T for left, right in zip(factors, occupied, strict=True)])
    changes = np.concatenate(half + half.swapaxes(-1, -2))
    potentials = _potentials(mf, omega, share, changes, len(occupied))
    return [matrices @ right for matrices, right in zip(potentials, occupied, strict=True)]


def _potentials(
    mf: Any, omega: float, share: float, densities: HostArray, channels: int
) -> HostArray:
    """Return `(channels, k, nao, nao)`, for a stack with `k` densities of each channel in turn."""
    shape = (channels, -1, *densities.shape[1:])
    if omega:
        return -share * mf.get_k(mf.mol, densities, 1, omega=omega).reshape(shape)
    if share:
        coulomb, exchange = (part.reshape(shape) for part in mf.get_jk(mf.mol, densities, 1))
        return 2 * coulomb.mean(axis=0) - share * exchange
    totals = 2 * np.asarray(densities).reshape(shape).mean(axis=0)
    return np.stack([mf.get_j(mf.mol, totals, 1).reshape(totals.shape)] * channels)
