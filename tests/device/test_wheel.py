import subprocess
import sys
import zipfile
from pathlib import Path

from tests.device.tools import missing

ROOT = Path(__file__).parents[2]


def test_an_installed_wheel_finds_its_kernels(tmp_path):
    try:
        from hatchling.builders.wheel import WheelBuilder
    except ImportError:
        missing("hatchling is not installed")
    (built,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(built) as archive:
        archive.extractall(tmp_path)
    code = "from otr_gpu.device.launches import source_directory; print(source_directory())"
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    directory = Path(found.strip())
    assert directory.is_relative_to(tmp_path.resolve())
    assert {path.name: path.read_text() for path in directory.iterdir()} == {
        path.name: path.read_text() for path in (ROOT / "kernels").iterdir()
    }
