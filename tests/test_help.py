"""What `help()` and an editor show is complete, and its examples run."""

import dataclasses
import doctest
import inspect

import pytest

import otr_gpu
from otr_gpu import compat
from otr_gpu.hosts import HostKeywords
from otr_gpu.solver.options import Options, SolverKeywords
from tests.molecules import mean_field

FUNCTIONS = [name for name in otr_gpu.__all__ if name.islower()]
PUBLIC = [getattr(module, name) for module in (otr_gpu, compat) for name in module.__all__]
RECORDS = list(filter(dataclasses.is_dataclass, PUBLIC))
OPTIONS = [option.name for option in dataclasses.fields(Options)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_is_enough_to_use_the_function(name):
    function = getattr(otr_gpu, name)
    text = inspect.getdoc(function)
    arguments = set(inspect.signature(function).parameters) - {"options"}
    assert {argument for argument in arguments if f"{argument}:" not in text} == set()
    assert ("Returns:" in text, ".md" in text) == (True, False)
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, {}, name, "", 0)
    )
    assert (outcome.failed, outcome.attempted > 2) == (0, True)


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.__name__)
def test_every_field_of_a_record_is_explained(record):
    text = "".join(base.__doc__ or "" for base in record.__mro__)
    assert [one.name for one in dataclasses.fields(record) if f" {one.name}: " not in text] == []


def test_every_option_is_typed_and_explained():
    assert list(SolverKeywords.__annotations__) == OPTIONS
    assert [name for name in OPTIONS if name not in otr_gpu.minimize.__doc__] == []
    own = set(HostKeywords.__annotations__) - set(OPTIONS)
    assert {name for name in own if name in otr_gpu.trust_region.__doc__} == own


@pytest.mark.parametrize(("typed", "meant"), [("start", "starts"), ("stabilty", "stability")])
def test_an_unknown_option_gets_the_nearest_and_the_whole_list(typed, meant):
    with pytest.raises(TypeError, match=f"did you mean '{meant}'") as raised:
        otr_gpu.trust_region(mean_field("RHF"), **{typed: 2})
    listed = str(raised.value).partition("choose from ")[2].split(", ")
    assert set(listed) == set(HostKeywords.__annotations__) - {"density_fit"}


def test_the_records_are_exported():
    mf = otr_gpu.trust_region(mean_field("RHF")).run()
    assert isinstance(mf.result, otr_gpu.ScfResult)
    assert isinstance(otr_gpu.audit(mf, external=False), otr_gpu.Audit)
