"""Programs that start Python themselves, and installations that are not as they were built for."""

import subprocess
import sys
from ctypes import c_void_p

import numpy as np
import pytest

from otr_gpu import compat
from otr_gpu.cli.config import interpreter
from otr_gpu.compat.python_interface import SolverSettingsC, StabilitySettingsC
from tests.compat.native.tools import EXAMPLES, HERE, run

pytestmark = pytest.mark.compiled


def test_first_calls_from_several_threads_leave_the_process_as_it_was(builder, tmp_path):
    done = run(builder.program(HERE / "process.c", tmp_path), env={"LC_ALL": "C.UTF-8"})
    assert done.stdout == "codes 0 0 0 0 0\nsignals 1\ntraps 1\nlocale C\n"
    assert done.stderr == ""


def test_a_host_that_has_ended_python(builder, tmp_path):
    done = run(builder.program(HERE / "process.c", tmp_path, "--shared", extra=["-lm"]), "end")
    assert done.stdout == "codes 0 201\n"
    assert "has ended Python" in done.stderr


@pytest.mark.parametrize(
    ("lost", "cause"),
    [
        ("library", "Python's library did not load"),
        ("home", "Python did not start"),
        ("package", "otr_gpu cannot be imported: ModuleNotFoundError"),
    ],
)
def test_a_lost_installation_is_an_error_code(builder, tmp_path, monkeypatch, lost, cause):
    absent, header = (
        tmp_path / 'gone "\N{LATIN SMALL LETTER A WITH RING ABOVE}"',
        interpreter.header,
    )
    name = {"library": "LIBRARY", "home": "HOME"}.get(lost)
    if name:
        change = (
            f"#undef OTR_GPU_{name}\n#define OTR_GPU_{name} {interpreter._literal(str(absent))}"
        )
        monkeypatch.setattr(interpreter, "header", lambda: header() + change + "\n")
    else:
        monkeypatch.setattr(interpreter, "_search_path", lambda: [str(absent)])
    done = run(builder.program(HERE / "process.c", tmp_path))
    assert done.stdout.startswith("codes 201 201 201 201 201\n")
    assert done.stderr.count(f"otr_gpu: error 201: {cause}") == 5


@pytest.mark.parametrize("options", [["-I"], ["-I", "-S"]], ids=["its own", "lent"])
def test_an_extension_of_a_python_host_finds_an_otr_gpu(builder, tmp_path, options):
    plugin = builder.program(EXAMPLES / "localize.cpp", tmp_path, extra=["-shared", "-fPIC"])
    script = (
        f"import ctypes; host = ctypes.CDLL({str(plugin)!r}); exit_ = host.main() + host.main()"
    )
    done = run(sys.executable, *options, "-c", f"{script}; raise SystemExit(exit_)")
    assert done.stdout.count("verified minimum") == done.stdout.count("callback: error 1501") == 2


def test_a_python_of_another_version_is_lent_nothing(builder, tmp_path):
    plugin = builder.program(EXAMPLES / "localize.c", tmp_path, extra=["-shared", "-fPIC"])
    script = f"import ctypes, sys; sys.version_info = (3, 0); ctypes.CDLL({str(plugin)!r}).main()"
    assert "install otr-gpu in that one" in run(sys.executable, "-I", "-S", "-c", script).stderr


def test_a_plugin_of_a_host_without_python(builder, tmp_path):
    plugin = builder.program(EXAMPLES / "localize.c", tmp_path, extra=["-shared", "-fPIC"])
    (tmp_path / "host.c").write_text(
        "#include <dlfcn.h>\nint main(int n, char **names) {\n"
        '    return ((int (*)(void))dlsym(dlopen(names[1], RTLD_NOW | RTLD_LOCAL), "main"))();\n}'
    )
    subprocess.run(["gcc", "host.c", "-o", "host", "-ldl"], cwd=tmp_path, check=True)
    assert "verified minimum" in run(tmp_path / "host", plugin).stdout


@pytest.mark.parametrize("options", [[], ["--int64", "--shared"]])
def test_the_fortran_module(builder, tmp_path, options):
    done = run(builder.program(HERE / "settings.f90", tmp_path, *options))
    lines = {line.split()[0]: line.split()[1:] for line in done.stdout.splitlines()}
    for name, layout in [("solver", SolverSettingsC), ("stability", StabilitySettingsC)]:
        defaults = getattr(compat, f"{name.title()}Settings")()
        expected = [getattr(defaults, key) for key, kind in layout._fields_ if kind is not c_void_p]
        numbers = [float({"T": 1, "F": 0}.get(word, word)) for word in lines[name][:-1]]
        assert [*numbers, lines[name][-1]] == expected

    stiffness = np.array([1, 2, 5, 9])
    error, preconditioned, *x = np.array(lines["projected"], dtype=float)
    gradient = 4 * stiffness * np.array(x) * (np.square(x) - 1) + sum(x)
    assert (error, x[3]) == (0, 0.3)
    assert preconditioned
    assert abs(gradient[:3]).max() < 1e-4

    assert (lines["checked"], lines["null"], lines["short"]) == (["0", "3"], ["101"], ["201"])
    assert "[otr_gpu: error 101: obj_func is a null pointer]" in done.stdout
    assert "[otr_gpu: error 201: kappa and h_diag differ in size]" in done.stdout
    assert lines["strided"][:2] == ["0", "F"]
    lowest = np.linalg.eigh(1 - np.diag(4.0 * stiffness))[1][:, 0]
    assert abs(lowest @ np.array(lines["strided"][2:], dtype=float)) == pytest.approx(1)


@pytest.mark.parametrize("source", ["careless.f90", "careless.c"])
def test_callbacks_that_leave_unset_what_opentrustregion_lets_them(builder, tmp_path, source):
    done = run(builder.program(HERE / source, tmp_path, extra=["-O2"]))
    error, calls, *x = map(float, done.stdout.split())
    assert (error, calls > 0) == (0, True), done.stderr
    assert np.abs(x) == pytest.approx(1, abs=1e-4)
