"""The sources compile for real devices. NVRTC needs no driver for that."""

import ctypes
import re
from importlib import metadata

import numpy as np
import pytest

from otr_gpu.device.launches import compile_options, source_directory
from tests.device.host_shim import kernel_names
from tests.device.tools import missing

SOURCES = {"subspace.cu": 4, "rotations.cu": 2}  # with the number of kernels in each


@pytest.fixture(scope="module")
def nvrtc():
    try:
        files = metadata.files("nvidia-cuda-nvrtc-cu12")
    except metadata.PackageNotFoundError:
        missing("NVRTC is not installed (pip install nvidia-cuda-nvrtc-cu12)")
    (library,) = (file for file in files if file.name == "libnvrtc.so.12")
    return ctypes.CDLL(str(library.locate()))


def compile_to_cubin(nvrtc, source, options):
    """Return the binary, which is empty after an error, and the compiler's log."""
    program = ctypes.c_void_p()
    status = nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), None, 0, None, None)
    assert status == 0

    def output(kind):
        size = ctypes.c_size_t()
        nvrtc[f"nvrtcGet{kind}Size"](program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        nvrtc[f"nvrtcGet{kind}"](program, buffer)
        return buffer

    encoded = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
    failed = nvrtc.nvrtcCompileProgram(program, len(options), encoded)
    cubin, log = b"" if failed else output("CUBIN").raw, output("ProgramLog").value.decode()
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return cubin, log


def test_every_source_is_listed():
    assert {path.name for path in source_directory().iterdir()} == set(SOURCES)


@pytest.mark.parametrize("file", SOURCES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
# CuPy chooses the language standard, and documents C++11 for release 13.
@pytest.mark.parametrize(("target", "standard"), [("sm_80", "c++11"), ("sm_90", "c++17")])
def test_sources_compile_cleanly_and_stay_in_registers(nvrtc, file, dtype, target, standard):
    source = (source_directory() / file).read_text()
    flags = (f"-arch={target}", f"--std={standard}", "-ftz=true", "--ptxas-options=-v")
    cubin, log = compile_to_cubin(nvrtc, source, (*compile_options(dtype), *flags))
    assert cubin.startswith(b"\x7fELF"), log
    assert "warning" not in log
    compiled = re.findall(rf"entry function '(\w+)' for '{target}'", log)
    assert sorted(compiled) == sorted(kernel_names(source))
    assert len(compiled) == SOURCES[file]
    assert set(re.findall(r"(\d+) bytes (?:stack frame|spill)", log)) == {"0"}, log


def test_an_error_in_a_source_is_noticed(nvrtc):
    cubin, log = compile_to_cubin(nvrtc, "__global__ void broken() { typo; }", ("-arch=sm_80",))
    assert not cubin
    assert "typo" in log
