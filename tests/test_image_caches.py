"""Where the images keep their caches. docker/smoke tests the same inside an image."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import json, os, otr_gpu_caches
found = {name: os.environ.get(name) for name in otr_gpu_caches.VARIABLES}
print(json.dumps([found, os.path.isdir(os.path.dirname(found["MPLCONFIGDIR"] or ""))]))
"""


@pytest.fixture
def start(tmp_path):
    def run(**environment):
        environment |= {"PYTHONPATH": str(Path(__file__).parents[1] / "docker")}
        command = [sys.executable, "-B", "-c", SCRIPT]
        return json.loads(subprocess.check_output(command, cwd=tmp_path, env=environment))

    return run


def test_a_writable_home_is_left_to_the_libraries(start, tmp_path):
    assert set(start(HOME=str(tmp_path))[0].values()) == {None}


def test_the_working_directory_stands_in_for_the_home_but_not_for_a_choice(start, tmp_path):
    found, _ = start(HOME=str(tmp_path / "none"), CUDA_CACHE_PATH="/mine")
    assert found == {
        "CUPY_CACHE_DIR": str(tmp_path / ".otr-gpu-cache" / "cupy"),
        "CUDA_CACHE_PATH": "/mine",
        "MPLCONFIGDIR": str(tmp_path / ".otr-gpu-cache" / "matplotlib"),
    }
    assert not list(tmp_path.iterdir())  # until a library has something to keep


def test_the_last_resort_is_removed_at_the_end(start, tmp_path):
    (tmp_path / ".otr-gpu-cache").write_text("in the way")
    (scratch := tmp_path / "scratch").mkdir()
    found, existed = start(HOME=str(tmp_path / "none"), TMPDIR=str(scratch))
    assert Path(found["CUPY_CACHE_DIR"]).parents[1] == scratch
    assert existed
    assert not list(scratch.iterdir())
