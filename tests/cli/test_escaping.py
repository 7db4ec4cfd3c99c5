"""Text from a file or a file's name cannot steer the terminal."""

import argparse
import io
from pathlib import Path

import pytest

from otr_gpu.cli.batch.jobs import collect_jobs
from otr_gpu.cli.display import Display, LiveDisplay
from otr_gpu.jobs.settings import Settings

RAW = "a\x1b[31m\x9b\r\x07\u202e\xe9\u6c34"
ESCAPED = "a\\x1b[31m\\x9b\\r\\x07\\u202e\xe9\u6c34"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_lines_and_warnings_are_escaped_and_the_record_is_not(capsys):
    display = Display(stream := io.StringIO())
    display.say("", f"{RAW}\nb", "c")
    display.warn(f"{RAW}\nb")
    assert stream.getvalue() == f"\n{ESCAPED}\\nb\nc\n"
    assert capsys.readouterr().err == f"otr-gpu: warning: {ESCAPED}\\nb\n"
    assert display.warnings == [f"{RAW}\nb"]


def test_the_live_line_is_escaped(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    display = LiveDisplay(stream := Terminal())
    with display.working(f"1{RAW}"):
        display.say(f"2{RAW}")
        display.update(f"3{RAW}")
    assert all(f"{number}{ESCAPED}" in stream.getvalue() for number in "123")
    assert "\x9b" not in stream.getvalue()


def test_an_error_escapes_the_name_of_its_file(scf):
    scf(name="a\x1b[2J.xyz", text="Qq 0 0 0").assert_refused("a\\x1b[2J.xyz:1: unknown element")


@pytest.mark.usefixtures("folder")
def test_a_job_has_a_name_of_one_line():
    (path := Path("a\n\x1b.xyz")).write_text("Qq 0 0 0")
    args = argparse.Namespace(
        output=Path("out.jsonl"),
        paths=[path],
        **dict.fromkeys(("format", "charge", "spin", "multiplicity", "unit", "moments")),
    )
    (job,) = collect_jobs([path], args, Settings("sto-3g"))
    assert (job.name, job.file) == ("a\\n\\x1b.xyz", path.name)


def test_a_line_break_in_a_name_makes_no_line_of_the_summary(command):
    Path(name := "a\nverdict  forged.xyz").write_text("He 0 0 0")
    lines = command("opt", name, "--basis", "sto-3g", "--device", "cpu").out.splitlines()
    assert sum(line.startswith("verdict") for line in lines) == 1
    assert lines[-1].startswith("wrote    a\\nverdict  forged-opt.xyz")
