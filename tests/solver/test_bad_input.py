from types import SimpleNamespace

import array_api_strict as strict
import numpy as np
import pytest

from otr_gpu import check_stability, minimize


def point(**changes):
    members = {
        "value": 1.0,
        "gradient": np.ones(3),
        "hessian_diagonal": np.ones(3),
        "hessian_product": lambda vectors: vectors,
        "move": lambda step: point(value=0.0, gradient=np.zeros(3)),
    }
    return SimpleNamespace(**{**members, **changes})


ELSEWHERE = strict.ones(3, device=strict.Device("device1"))


@pytest.mark.parametrize("entry", [minimize, check_stability])
@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"value": np.nan}, ValueError, "value is nan"),
        ({"value": np.ones(2)}, TypeError, "value must be a real number"),
        ({"value": None}, TypeError, "value must be a real number"),
        ({"value": np.complex128(1j)}, TypeError, "value must be a real number"),
        ({"gradient": np.array([1, np.nan, 1])}, ValueError, "gradient gave NaN"),
        ({"gradient": np.ones((3, 1))}, ValueError, r"gradient has shape \(3, 1\)"),
        ({"gradient": [1.0, 1.0, 1.0]}, TypeError, "gradient must be an array"),
        ({"gradient": np.ones(3, int)}, TypeError, "real floating point"),
        ({"gradient": np.ones(3, np.float16)}, TypeError, "32 bits or more"),
        ({"gradient": np.ones(3, complex)}, TypeError, "real floating point"),
        ({"hessian_diagonal": np.ones(4)}, ValueError, r"hessian_diagonal has shape \(4,\)"),
        ({"hessian_diagonal": np.array([1, np.inf, 1])}, ValueError, "hessian_diagonal gave NaN"),
        ({"hessian_diagonal": strict.ones(3)}, TypeError, "one array library"),
        ({"gradient": strict.ones(3), "hessian_diagonal": ELSEWHERE}, ValueError, "one device"),
        ({"hessian_product": lambda v: v[0]}, ValueError, "hessian_product has shape"),
        ({"hessian_product": lambda v: v * np.nan}, ValueError, "hessian_product gave NaN"),
        ({"hessian_product": lambda v: None}, TypeError, "hessian_product gave a builtins.None"),
        ({"project": lambda v: v[:, :2]}, ValueError, "project has shape"),
    ],
)
def test_a_faulty_point_is_named(entry, changes, error, message):
    with pytest.raises(error, match=message):
        entry(point(**changes))


def test_a_move_must_return_a_point_of_the_same_kind():
    with pytest.raises(TypeError, match="NoneType is not a Point"):
        minimize(point(move=lambda step: None))
    shorter = point(value=0.0, gradient=np.ones(2), hessian_diagonal=np.ones(2))
    with pytest.raises(ValueError, match="gradient has shape"):
        minimize(point(move=lambda step: shorter))
    elsewhere = point(value=0.0, gradient=ELSEWHERE, hessian_diagonal=ELSEWHERE)
    start = point(
        gradient=strict.ones(3), hessian_diagonal=strict.ones(3), move=lambda s: elsewhere
    )
    with pytest.raises(ValueError, match="one device"):
        minimize(start)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"gradient_tolerance": 1e-3}, TypeError, "did you mean 'gradient_tol'"),
        ({"xyz": 1}, TypeError, "unknown option 'xyz'; choose from"),
        ({"gradient_tol": -1}, ValueError, "gradient_tol must be a positive"),
        ({"radius": np.nan}, ValueError, "radius must be a positive"),
        ({"max_iterations": 2.5}, ValueError, "max_iterations must be an integer"),
        ({"subproblem": "lbfgs"}, ValueError, "subproblem must be one of"),
        ({"stability": "no"}, ValueError, "True or False"),
        ({"shrink_factor": 2}, ValueError, "between 0 and 1"),
        ({"shrink_below": 0.9}, ValueError, "must not exceed grow_above"),
        ({"callback": 3}, ValueError, "a function or None"),
    ],
)
def test_a_faulty_option_is_named(options, error, message):
    with pytest.raises(error, match=message):
        minimize(point(), **options)


def test_an_exception_of_the_point_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        minimize(point(move=lambda step: 1 / 0))


def test_a_point_that_moves_in_place_is_named():
    start = point(move=lambda step: start, surrogate=False)
    with pytest.raises(ValueError, match="must return a new Point"):
        minimize(start)
