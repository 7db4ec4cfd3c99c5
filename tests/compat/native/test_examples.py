"""The example programs, built in every way that the manual offers."""

import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from tests.compat.native.tools import EXAMPLES, run

FAILURES = {
    "c": "error 1507: conv_check returned 7",
    "cpp": "error 1501: conv_check threw an exception: the disk is full",
    "f90": "error 1507: conv_check returned 7",
}
compiled = pytest.mark.compiled


@cache
def spreads():
    """The spread at the start, and its minimum by Jacobi's sweeps from a random rotation."""
    size, moment, *numbers = map(float, (EXAMPLES / "water.txt").read_text().split())
    size = int(size)
    stored = np.reshape(numbers, (3, size, size))
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((size, size)))[0]
    x = turn.T @ stored @ turn
    for i, j in 100 * list(zip(*np.tril_indices(size, -1), strict=True)):
        gap, off = x[:, i, i] - x[:, j, j], 2 * x[:, i, j]
        angle = np.arctan2(2 * gap @ off, gap @ gap - off @ off) / 4
        turn = np.eye(size)
        turn[[i, j], [i, j]], turn[j, i], turn[i, j] = np.cos(angle), np.sin(angle), -np.sin(angle)
        x = turn.T @ x @ turn
    return [moment - np.einsum("xii,xii", matrices, matrices) for matrices in (stored, x)]


def check(program, language, env=None):
    done = run(program, env=env)
    found = re.findall(r"spread (\S+), (.*)", done.stdout)
    assert [float(spread) for spread, _ in found] == pytest.approx(spreads(), abs=1e-7)
    assert [verdict for _, verdict in found] == ["saddle point", "minimum"]
    order = [
        "start:",
        "leaving a saddle point",
        "verified minimum",
        "end:",
        FAILURES[language][:10],
    ]
    assert re.search(".*".join(order), done.stdout, re.DOTALL)
    line = f"otr_gpu: {FAILURES[language]}\n"
    assert line in done.stdout if language == "cpp" else done.stderr == line


@pytest.mark.parametrize(
    ("language", "options"),
    [
        ("c", ""),
        pytest.param("c", "--int64 --shared", marks=compiled),
        pytest.param("cpp", "", marks=compiled),
        pytest.param("cpp", "--int64 --shared", marks=compiled),
        pytest.param("f90", "--int64 --shared", marks=compiled),
    ],
)
def test_an_example(builder, tmp_path, language, options):
    check(builder.program(EXAMPLES / f"localize.{language}", tmp_path, *options.split()), language)


@compiled
@pytest.mark.parametrize("language", ["c", "f90"])
def test_the_command_in_an_example_works_as_typed_and_outlives_the_cache(tmp_path, language):
    folder = shutil.copytree(EXAMPLES, tmp_path / "native")
    (command,) = re.findall(r"(g\w+ localize.*) &&", (folder / f"localize.{language}").read_text())
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = {"PATH": path, "HOME": str(tmp_path)}
    subprocess.run(command, shell=True, cwd=folder, env=env, check=True)
    shutil.rmtree(tmp_path / ".cache" / "otr-gpu")
    check(folder / "a.out", language)


@compiled
def test_the_program_in_the_manual(builder, tmp_path):
    page = (EXAMPLES.parents[1] / "docs" / "c-fortran.md").read_text()
    (source,) = re.findall(r"```c\n(.*?)```", page, re.DOTALL)
    (tmp_path / "host.c").write_text(source)
    assert re.fullmatch(
        r"x = -?1\.0+\n", run(builder.program(tmp_path / "host.c", tmp_path)).stdout
    )


@compiled
def test_the_environment_cannot_lead_to_another_python(builder, tmp_path):
    (tmp_path / "numpy.py").write_text("raise SystemExit(9)")
    env = {"PYTHONHOME": str(tmp_path), "PYTHONPATH": str(tmp_path)}
    check(builder.program(EXAMPLES / "localize.c", tmp_path), "c", env)


@compiled
@pytest.mark.parametrize(
    ("components", "fortran_flags"), [("", ""), ("shared;int64", "-fdefault-integer-8")]
)
def test_cmake(builder, tmp_path, components, fortran_flags):
    (package,) = builder.flags("--cmake-dir")
    folder = tmp_path / "with space"
    settings = [f"-DOpenTrustRegion_DIR={package}", f"-DCOMPONENTS={components}"]
    settings.append(f"-DCMAKE_Fortran_FLAGS={fortran_flags}")
    subprocess.run(["cmake", "-S", EXAMPLES, "-B", folder, *settings], check=True)
    subprocess.run(["cmake", "--build", folder], check=True)
    for language in FAILURES:
        program = folder / f"localize_{language}"
        check(program, language)
        assert (b"libopentrustregion_64.so" in program.read_bytes()) == bool(components)


@compiled
@pytest.mark.parametrize(
    ("request_", "complaint"),
    [
        ("2.0.0 EXACT", None),
        ("1.0", "version: 2.0.0"),
        ("2.1", "version: 2.0.0"),
        ("3.0", "has the interface of OpenTrustRegion 2.0"),
        ("COMPONENTS int16", "no component int16"),
        ("COMPONENTS int64", "no C compiler"),
    ],
)
def test_cmake_says_what_it_cannot_find(builder, tmp_path, request_, complaint):
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.22)\nproject(host NONE)\n"
        + 2 * f"find_package(OpenTrustRegion {request_} REQUIRED)\n"
    )
    (package,) = builder.flags("--cmake-dir")
    command = ["cmake", "-S", tmp_path, "-B", tmp_path / "out", f"-DOpenTrustRegion_DIR={package}"]
    env = os.environ | ({"CC": "absent"} if complaint else {})
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert bool(done.returncode) == bool(complaint), done.stderr
    assert (complaint or "") in " ".join(done.stderr.split())
