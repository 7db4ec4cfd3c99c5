"""The correction of the surrogate by exact builds."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.verdicts import forced
from otr_gpu import audit, trust_region
from otr_gpu.scf.fock import TYPICAL_ERROR
from otr_gpu.scf.secant import SecantOperator
from otr_gpu.scf.two_level import DETERMINANT_POINTS, ExactScfPoint, Levels
from otr_gpu.surrogate.exchange_correlation import GridTerm
from tests.molecules import FORMS, displaced_point, mean_field, random_direction, surrogate_of


@pytest.mark.parametrize(("method", "xc"), [("RHF", None), ("ROHF", None), ("UKS", "b3lyp")])
@pytest.mark.parametrize("form", FORMS)
def test_corrected_surrogate(method, xc, form):
    point, exact = displaced_point(mean_field(method, xc))
    levels = Levels(exact, surrogate_of(exact, form), point.metric, DETERMINANT_POINTS)
    first = ExactScfPoint(point.determinant, point.build, levels)
    second = first.surrogate().move(0.05 * random_direction(first, seed=7)).exact()
    surrogate = second.surrogate()
    assert surrogate.value == pytest.approx(second.value, abs=1e-11)
    np.testing.assert_allclose(surrogate.gradient, second.gradient, atol=1e-11)
    step = 2e-3 * random_direction(surrogate, seed=8)
    curvature = sum(surrogate.move(sign * step).value - surrogate.value for sign in (1, -1))
    assert curvature == pytest.approx(surrogate.hessian_product(step[None])[0] @ step, rel=1e-4)
    # The secant pair makes it exact at the earlier build too.
    earlier = surrogate.build.moved(first.determinant)
    np.testing.assert_allclose(earlier.fock, first.build.fock, atol=1e-4)


@pytest.mark.parametrize("fitted", [False, True])
def test_only_the_first_search_is_on_the_coarser_grid(fitted, monkeypatch):
    mf = mean_field("RKS", "r2scan")
    mf.grids.atom_grid, sizes, response = {}, [], GridTerm.response
    mf = mf.density_fit() if fitted else mf

    def noting(term, *arguments):
        sizes.append(len(term.grid.weights))
        return response(term, *arguments)

    monkeypatch.setattr(GridTerm, "response", noting)
    with forced("hypercontracted, own grid"):
        ours = trust_region(mf).run()
    assert sizes == sorted(sizes)
    assert sizes[0] < sizes[-1] / 3
    assert (ours.result.stable, ours.result.verdict.hessian) == (True, "surrogate")
    assert ours.e_tot == pytest.approx(mf.kernel(), abs=1e-8)
    lowest = audit(mf, external=False, surrogate=False).internal.lowest_eigenvalue
    assert ours.result.lowest_eigenvalue == pytest.approx(lowest, rel=0.02)


def test_a_surrogate_that_is_worse_than_it_claims_is_found_out():
    point, exact = displaced_point(mean_field("RHF"))
    honest = surrogate_of(exact, is_fine=True)
    (term,) = honest.builder.terms
    weakened = replace(honest.builder, terms=[replace(term, shares=[s / 2 for s in term.shares])])

    def error_after_one_step(surrogate):
        first = ExactScfPoint(
            point.determinant,
            point.build,
            Levels(exact, surrogate, point.metric, DETERMINANT_POINTS),
        )
        step = -0.1 * first.gradient / first.hessian_diagonal
        return first.surrogate().move(step).exact().surrogate().hessian_error

    assert error_after_one_step(honest) == TYPICAL_ERROR
    assert error_after_one_step(replace(honest, builder=weakened)) > 0.1


def test_secant_operator_is_symmetric_and_reproduces_its_pairs(backend):
    rng = np.random.default_rng(0)
    symmetric = rng.standard_normal((32, 32))
    symmetric += symmetric.T
    moves = rng.standard_normal((3, 2, 4, 4))
    errors = (moves.reshape(3, -1) @ symmetric).reshape(moves.shape)
    pairs = [
        (backend.put(move), backend.put(error)) for move, error in zip(moves, errors, strict=True)
    ]
    secant = SecantOperator([*pairs, pairs[0]], backend.put(np.eye(4) + 0.1))

    def applied(changes):
        return np.array([backend.get(secant(backend.put(change))) for change in changes])

    np.testing.assert_allclose(applied(moves), errors, atol=1e-10)
    matrix = applied(np.eye(32).reshape(32, 2, 4, 4)).reshape(32, 32)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-10)


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_the_secant_response_is_the_operator_on_the_orbitals(imaginary):
    rng = np.random.default_rng(0)

    def random(*shape):
        return rng.standard_normal(shape) + imaginary * rng.standard_normal(shape)

    def hermitian(half):
        return half + half.conj().swapaxes(-1, -2)

    secant = SecantOperator(list(hermitian(random(3, 2, 2, 5, 5))), np.eye(5) + 0.1)
    occupied, factors = [random(5, 3), random(5, 2)], [random(2, 5, 3), random(2, 5, 2)]
    responses = secant.response(occupied)(factors)
    for row in range(2):
        halves = [left[row] @ right.conj().T for left, right in zip(factors, occupied, strict=True)]
        for spin, matrix in enumerate(secant(hermitian(np.array(halves)))):
            np.testing.assert_allclose(responses[spin][row], matrix @ occupied[spin], atol=1e-10)
