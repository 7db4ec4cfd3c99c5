"""What one geometry hands to the next."""

import pickle

import pytest

from otr_gpu import trust_region
from otr_gpu.surrogate import assembly
from tests.molecules import FORMS, mean_field


def water(stretch):
    return f"O 0 0 0; H 0 -0.757 0.587; H 0 0.757 {0.587 + stretch}"


@pytest.fixture
def selections(monkeypatch):
    calls, choose = [], assembly.choose_points
    monkeypatch.setattr(assembly, "choose_points", lambda *args: calls.append(1) or choose(*args))
    return calls


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["RKS", "UHF"])
def test_the_next_geometry_takes_less(offer, selections, method, form):
    offer(form)
    mf = mean_field(method, "b3lyp", basis="cc-pvdz")
    scanners = [trust_region(mf).as_scanner() for _ in range(2)]
    for scanner in scanners:
        scanner(water(0))
    reusing, afresh = scanners
    first_work = reusing.result.surrogate
    afresh._reusable, before = None, len(selections)
    energy = reusing(water(0.02))
    assert len(selections) == before
    assert energy == pytest.approx(afresh(water(0.02)), abs=1e-8)
    assert reusing.result.stable
    assert reusing.result.lowest_eigenvalue == pytest.approx(
        afresh.result.lowest_eigenvalue, abs=0.01
    )
    assert reusing.result.exact.points <= min(2, afresh.result.exact.points)
    work = reusing.result.surrogate
    assert work.points + work.products < first_work.points + first_work.products
    first, rival = (next(i for i in s.result.history if i.level == "exact") for s in scanners)
    assert first.gradient_norm < rival.gradient_norm / 10


def test_points_are_chosen_again_once_an_atom_has_gone_far(offer, selections):
    offer("hypercontracted")
    scanner = trust_region(mean_field("RHF")).as_scanner()
    counts = []
    for stretch in (0, 0.2, 0.4, 0.6):
        scanner(water(stretch))
        counts.append(len(selections))
    assert counts == [1, 1, 1, 2]


def test_nothing_is_carried_to_another_job(offer, selections):
    offer("hypercontracted")
    mf = trust_region(mean_field("RKS")).run()
    assert pickle.loads(pickle.dumps(mf))._reusable is None
    assert "_reusable" not in vars(mf.undo_trust_region())
    assert mf.run().result.history[0].level == "exact"
    assert len(selections) == 1
    assert mf.run(xc="pbe0").result.history[0].level == "exact"
    assert len(selections) == 2


def test_the_last_mode_does_not_hide_a_new_instability(offer):
    """Water has the lowest mode at first, and the stretched bond beside it the unstable one."""
    offer("tensor")
    atoms = water(0) + "; H 6 0 -{0}; H 6 0 {0}"
    scanner = trust_region(mean_field("UHF", atom=atoms.format(0.36), spin=0)).as_scanner()
    for length in (0.36, 0.66):
        energy = scanner(atoms.format(length))
    assert scanner.result.history[0].level == "surrogate"
    assert scanner.result.stable
    assert energy < mean_field("RHF", atom=atoms.format(0.66)).kernel() - 1e-4
