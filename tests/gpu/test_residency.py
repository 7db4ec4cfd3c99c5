"""What crosses between host and device while the solver runs."""

import itertools

import pytest

import otr_gpu
from otr_gpu.solver import eigensolver, stability
from otr_gpu.solver.davidson import Davidson
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.subspace import Subspace
from tests.gpu.systems import ON_DEVICE, mean_field

pytestmark = ON_DEVICE

SUBSPACE_SIZE = 12  # small enough to be collapsed, and for its square to be below parameter size


def traced_run(double, monkeypatch, mf, **options):
    """Return the Result, the transfers of the whole loop, and those of each Davidson iteration."""
    iterations, starts, rows = [], [], []

    def marking(corrections):
        return lambda *args, **kwargs: starts.append(len(log)) or corrections(*args, **kwargs)

    def bounding(check):
        """Each of its iterations preconditions once."""

        def traced(*args):
            starts.append(len(log))
            with monkeypatch.context() as patch:
                patch.setattr(Expansion, "precondition", marking(Expansion.precondition))
                return check(*args)

        return traced

    def cutting(search):
        def traced(*args, **kwargs):
            starts.clear()
            outcome = search(*args, **kwargs)
            iterations.extend(log[a:b] for a, b in itertools.pairwise([*starts, len(log)]))
            return outcome

        return traced

    monkeypatch.setattr(Subspace, "corrections", marking(Subspace.corrections))
    monkeypatch.setattr(eigensolver, "check_lower_bound", bounding(eigensolver.check_lower_bound))
    monkeypatch.setattr(Davidson, "solve", cutting(Davidson.solve))
    monkeypatch.setattr(stability, "find_modes", cutting(stability.find_modes))
    with double.ledger.recording() as log:
        mf = otr_gpu.trust_region(mf, callback=lambda *_: rows.append(len(log)), **options).run()
    return mf.result, log[rows[0] :], iterations


@pytest.mark.parametrize("surrogate", [False, True], ids=["plain", "surrogate"])
@pytest.mark.parametrize(("method", "fitted"), [("RHF", False), ("ROHF", True), ("UKS", True)])
def test_only_reduced_quantities_cross(double, monkeypatch, offer, method, fitted, surrogate):
    offer("hypercontracted" if fitted else "tensor")
    mf = mean_field(method, fitted, basis="cc-pvtz").to_gpu()
    result, loop, iterations = traced_run(
        double, monkeypatch, mf, surrogate=surrogate, subspace_size=SUBSPACE_SIZE
    )
    assert result.stable
    assert (result.surrogate.products > 0) == surrogate
    assert len(iterations) > 10
    # From the first Point to the end of the run, whoever asks for it, and in either direction.
    assert max(transfer.size for transfer in loop) < result.point.gradient.size
    for transfers in iterations:
        ours = [transfer for transfer in transfers if transfer.package == "otr_gpu"]
        assert sum(transfer.kind != "upload" for transfer in ours) <= 2
        assert sum(transfer.nbytes for transfer in ours) <= 2 * 8 * SUBSPACE_SIZE**2
