import numpy as np
import pytest
from scipy.linalg import expm

from otr_gpu.orbitals.rotations import ComplexRotations, Rotations, StackedRotations, exponential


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


@pytest.mark.parametrize("with_diagonal", [False, True])
@pytest.mark.parametrize("kind", [Rotations, ComplexRotations])
def test_a_stack_is_its_sets_one_by_one(backend, kind, with_diagonal):
    rng, like = np.random.default_rng(2), backend.put([0.0])
    shapes = [(5, 2), (4, 3), (5, 0), (3, 1)]
    parts = [kind(rng.random((n, n)) < 0.8, like, width, with_diagonal) for n, width in shapes]
    stack, pieces = StackedRotations(parts), [rng.random((2, part.count)) for part in parts]
    panels = stack.lower_panel(backend.put(np.hstack(pieces)))
    for number, (part, piece) in enumerate(zip(parts, pieces, strict=True)):
        own = backend.get(part.lower_panel(backend.put(piece)))
        padding = (0, 0), (0, 5 - part.size), (0, 3 - part.width)
        np.testing.assert_array_equal(backend.get(panels)[:, number], np.pad(own, padding))
    np.testing.assert_array_equal(backend.get(stack.from_panel(panels)), np.hstack(pieces))
    shared = backend.put(rng.random((2, 5, 3)))
    each = [backend.get(p.per_parameter(shared[:, : p.size, : p.width])) for p in parts]
    np.testing.assert_array_equal(backend.get(stack.per_parameter(shared)), np.hstack(each))
