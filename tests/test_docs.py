"""The examples in the manual run as they are printed."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NEED_MORE_THAN_A_CPU = {"gpu.md", "cluster.md", "psi4.md"}


def examples_in(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples_in(page) and page.name not in NEED_MORE_THAN_A_CPU],
    ids=lambda p: p.name,
)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in examples_in(page):
        exec(block, {})


def test_the_example_script_goes_below_diis():
    names = runpy.run_path(str(ROOT / "examples" / "nickel_carbide.py"))
    assert names["mf"].result.stable
    assert names["mf"].e_tot < names["diis"].e_tot - 1e-3


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
