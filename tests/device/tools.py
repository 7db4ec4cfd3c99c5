"""What to do when a tool that the kernel tests need is absent."""

import os

import pytest


def missing(reason):
    if os.environ.get("OTR_GPU_REQUIRE_GPU_TESTS") == "1":
        pytest.fail(f"{reason}, and OTR_GPU_REQUIRE_GPU_TESTS=1 forbids skipping")
    pytest.skip(reason)
