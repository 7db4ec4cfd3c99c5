import numpy as np
import pytest
from scipy.linalg import expm

from otr_gpu.orbitals.rotations import Rotations, exponential


@pytest.mark.parametrize("norm", [0, 1e-9, 1e-3, 0.4, 3, 50])
def test_exponential_against_scipy(backend, norm):
    noise = np.random.default_rng(0).standard_normal((9, 9))
    generator = (noise - noise.T) * norm / np.linalg.norm(noise - noise.T, 2)
    result = backend.get(exponential(backend.put(generator), norm))
    np.testing.assert_allclose(result, expm(generator), atol=1e-13)


def test_pack_is_the_adjoint_of_unpack(backend):
    rng = np.random.default_rng(1)
    allowed = rng.random((7, 7)) < 0.5
    rotations = Rotations(allowed, like=backend.put([0.0]))
    vectors, matrices = rng.random((2, rotations.count)), rng.random((2, 7, 7))
    generators = backend.get(rotations.unpack(backend.put(vectors)))
    np.testing.assert_array_equal(generators, -generators.transpose(0, 2, 1))
    np.testing.assert_array_equal(np.tril(generators[0]) != 0, np.tril(allowed, -1))
    packed = backend.get(rotations.pack(backend.put(matrices)))
    assert np.sum(packed * vectors) == pytest.approx(np.sum(generators * matrices))
