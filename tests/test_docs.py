"""The examples in the manual run as they are printed."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

import otr_gpu
from otr_gpu.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
TESTED_WITH_THEIR_HOSTS = {"gpu.md", "psi4.md"}
MARKS = {"autodiff.md": pytest.mark.autodiff}


def examples_in(page, language):
    """A block of `bash` installs something or needs other machines, and one of `sh` does not."""
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def pages_with(language):
    pages = [p for p in PAGES if examples_in(p, language) and p.name not in TESTED_WITH_THEIR_HOSTS]
    marked = [pytest.param(p, id=p.name, marks=MARKS.get(p.name, ())) for p in pages]
    return pytest.mark.parametrize("page", marked)


@pages_with("python")
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in examples_in(page, "python"):
        exec(block, {})


@pages_with("sh")
def test_commands(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for line in "".join(examples_in(page, "sh")).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert (program, main(arguments)) == ("otr-gpu", 0)


@pytest.mark.extended
def test_the_example_script_goes_below_diis():
    names = runpy.run_path(str(ROOT / "examples" / "nickel_carbide.py"))
    assert names["mf"].result.stable
    assert names["mf"].e_tot < names["diis"].e_tot - 1e-3


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings]


def test_the_citation_is_of_this_version():
    assert f"\nversion: {otr_gpu.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
