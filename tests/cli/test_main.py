import os
import subprocess
import sys

import pytest

import vcasync as vc
from vcasync.cli import console, demo, main


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"vcasync {vc.__version__}\n"


@pytest.mark.parametrize("command", ["fit", "pool", "demo", "study", "adni"])
def test_every_command_has_help(capsys, command):
    assert main([command, "--help"]) == 0
    assert f"usage: vcasync {command}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted.\n"),
        (vc.DataError("No 'a\x1b[2J'."), 1, "Error: No 'a\\x1b[2J'.\n"),
        (PermissionError(13, "Permission denied", "a"), 1, "Error: Permission denied: 'a'.\n"),
        (MemoryError(), 1, "Error: There is not enough memory for this.\n"),
    ],
)
def test_a_failure_is_one_line_and_a_status(monkeypatch, capsys, error, status, message):
    def fail():
        raise error

    monkeypatch.setattr(demo, "nafld", fail)
    assert main(["demo", "nafld"]) == status
    assert capsys.readouterr() == ("", message)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Set dayfirst=True or dayfirst=False.", "Set --dayfirst or --no-dayfirst."),
        ("Try decimal=',' or n_boot=1000.", "Try --decimal ',' or --n-boot 1000."),
        ("Lower `n_boot`, or set id='RID'.", "Lower --n-boot, or set --id RID."),
        ("Try id=[2, 3].", "Try --id [2, 3]."),
        ("Check that id= names it.", "Check that --id names it."),
        ("The subject's 'id=3' and `id=4` aren't bs(x, df=3).", None),
    ],
)
def test_python_arguments_in_messages_become_flags(message, expected):
    flags = {
        name: "--" + name.replace("_", "-") for name in ("dayfirst", "decimal", "n_boot", "id")
    }
    assert console.with_flags(message, flags) == (expected or message)


def test_a_closed_pipe_on_an_ascii_terminal_is_quiet_and_costs_no_file(tmp_path):
    vc.simulate(100, seed=1).sync.rename(columns={"x": "β"}).to_csv(tmp_path / "a.csv")
    reader, writer = os.pipe()
    os.close(reader)
    arguments = ["fit", "y ~ const(1) + β", "--sync", tmp_path / "a.csv", "--csv", tmp_path / "b"]
    done = subprocess.run(
        [sys.executable, "-m", "vcasync", *arguments],
        stdout=writer,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        text=True,
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, f"Wrote {tmp_path / 'b'}\n")
    assert "β" in (tmp_path / "b").read_text(encoding="utf-8")
