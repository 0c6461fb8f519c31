"""What every command promises: formats, exit codes, safe files, a quiet end."""

import importlib
import os
import shutil
import signal
import subprocess
import sys

import pytest

from kolmocli import __version__, extras
from kolmocli.cli.group import COMMANDS
from tests.running import CASES, COMMAND, ROOT, kolmo, kolmo_process

PAPER = CASES / "paper.yaml"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_with_examples(name):
    run = kolmo(name, "--help")
    assert run.code == 0
    assert f"kolmo {name} " in run.out.partition("Examples:")[2]


def test_version():
    assert kolmo_process("--version").out == f"kolmo {__version__}\n"


@pytest.mark.parametrize(
    ("word", "hint"), [("aproximate", "kolmo approximate"), ("m.yaml", "kolmo approximate m.yaml")]
)
def test_an_unknown_command_gets_a_suggestion(word, hint):
    run = kolmo(word)
    assert (run.code, run.out) == (2, "")
    assert hint in run.err


@pytest.mark.parametrize(
    "options",
    [
        *(
            f"--{name}={bad}"
            for name in ("rtol", "epsilon", "period")
            for bad in ("nan", "inf", -1)
        ),
        *("--rtol=0", "--rtol=1", "--period=0", "--cycles=0", "--points=0", "--points=1.5"),
        *("--times=nan", "--times=1,,2", "--times=", "--times=1e999", "--times=1 --points=3"),
        *("--quantiles=0", "--quantiles=95", "--quantiles=nan", "--points=99999999999"),
        *("--set=b", "--set=b=nan", "--set=nobody=1", "--start=x=inf", "--start=b=1"),
        *(
            "--plot=a.gif",
            "--output=folder/",
            "--output=a.png",
            "--output=a.xlsx",
            "--output=missing/a.csv",
        ),
    ],
)
def test_bad_options_are_refused(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = kolmo("approximate", PAPER, *options.split())
    assert (run.code, run.out) == (2, "")
    assert run.err
    assert not list(tmp_path.iterdir())


def test_too_much_output_is_refused_before_solving():
    # Unstable, so a solve would end in exit 3.
    states = [f"x{i}" for i in range(30)]
    model = f"period: 1\nstate: {dict.fromkeys(states, 1)}\nf: {states}"
    run = kolmo("approximate", "-", "--points", 100_000, stdin=model)
    assert run.code == 2
    assert "--variances-only" in run.err


@pytest.mark.parametrize(
    ("name", "options", "start"),
    [
        ("a.csv", [], "t,mean.x"),
        ("a.JSON", [], "{"),
        ("a.txt", ["--epsilon", 0.01], "Logistic"),
        ("a", [], "t,mean.x"),
        ("a.csv", ["--format", "json"], "{"),
    ],
)
def test_the_extension_picks_the_format(tmp_path, name, options, start):
    model = ROOT / "models" / "logistic-ou.yaml"
    run = kolmo("approximate", model, "-o", tmp_path / name, *options, terminal=True)
    assert (run.code, run.out) == (0, "")
    text = (tmp_path / name).read_text(encoding="utf-8")
    assert text.startswith(start)
    assert "\x1b" not in text


def test_a_pipe_gets_csv_and_a_terminal_a_summary():
    assert kolmo("approximate", PAPER).out.startswith("t,mean.x,mean.r,var.x,var.r,cov.x.r\n")
    assert "Stability" in kolmo("approximate", PAPER, terminal=True).out


@pytest.mark.parametrize(
    "outputs",
    [
        ["-o", "model.yaml", "--format", "csv"],
        ["-o", "rates.csv"],
        ["--certificate", "./model.yaml"],
        ["-o", "same.json", "--certificate", "same.json"],
    ],
)
def test_no_output_overwrites_an_input_or_another_output(tmp_path, monkeypatch, outputs):
    monkeypatch.chdir(tmp_path)
    files = {
        "model.yaml": "period: 2\nstate: {x: 1}\nf: {x: u - x}\n"
        "forcing: {u: {file: rates.csv, time: day, value: rate}}\n",
        "rates.csv": "day,rate\n0,1\n1,2\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    run = kolmo("approximate", "model.yaml", *outputs)
    assert run.code == 2
    assert "would overwrite" in run.err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_a_model_on_standard_input_is_not_overwritten(tmp_path):
    model = shutil.copy(PAPER, tmp_path / "model.json")
    with model.open() as stream:
        assert kolmo_process("approximate", "-", "-o", model, stdin=stream).code == 2
    assert model.read_bytes() == PAPER.read_bytes()


def test_a_refusal_leaves_the_earlier_output(tmp_path):
    (output := tmp_path / "out.csv").write_text("earlier")
    assert kolmo("approximate", CASES / "unstable.yaml", "-o", output).code == 3
    assert output.read_text() == "earlier"


def test_a_write_that_runs_out_of_room_leaves_the_earlier_output(tmp_path):
    resource = pytest.importorskip("resource")
    (output := tmp_path / "out.csv").write_text("earlier")
    run = kolmo_process(
        *("approximate", PAPER, "-o", output),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
    )
    assert run.code == 2
    assert "cannot write" in run.err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(("interrupt", "code"), [(False, 141), (True, 130)])
def test_a_closed_pipe_and_ctrl_c_end_quietly(interrupt, code):
    with subprocess.Popen(
        [*COMMAND, "approximate", PAPER, "--points", "20000"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stdout.readline()
        if interrupt:
            process.send_signal(signal.SIGINT)
            process.stdout.read()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", code)


def test_the_same_input_gives_the_same_bytes():
    outputs = {
        kolmo_process(
            *("approximate", CASES / "sirs.yaml", "--format", "json"),
            env=os.environ | {"PYTHONHASHSEED": seed, "LC_ALL": locale},
        ).out
        for seed, locale in [("1", "C"), ("2", "C.UTF-8")]
    }
    assert len(outputs) == 1
    assert outputs.pop().startswith("{")


def test_the_common_path_loads_no_heavy_library():
    code = (
        "import sys; from kolmocli.cli.main import run\n"
        "for format in ('csv', 'json', 'table'):\n"
        f"    assert run(['approximate', {str(PAPER)!r}, '--format', format]) == 0\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    heavy = {"scipy", "sympy", "rich", "matplotlib", "dask", "libsbml", "multiprocessing"}
    assert not heavy & set(done.stderr.split())


def test_a_fault_is_not_mistaken_for_an_answer():
    code = "from kolmocli.cli import main; main.run = lambda arguments: 1 / 0; main.main()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 70
    assert "ZeroDivisionError" in done.stderr


def test_a_missing_extra_gets_its_install_command(monkeypatch, tmp_path):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    run = kolmo("approximate", PAPER, "--plot", tmp_path / "a.png")
    assert run.code == 2
    assert f"-m pip install '{ROOT}[plot]'" in run.err


def test_every_public_name_resolves():
    package = importlib.import_module("kolmocli")
    assert all(callable(getattr(package, name)) for name in package.__all__)
    with pytest.raises(AttributeError):
        _ = package.aproximate
