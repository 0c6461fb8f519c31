"""A sweep's file through crashes, lost workers and Ctrl-C, here and on a real Dask cluster."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.clusters import closed_port, dask_cluster, wait_until
from tests.running import COMMAND, kolmo

MODEL = """
period: 1
epsilon: 0.001
parameters: {h: 0, a: 0.1, b: a/2}
state: {x: 0.9}
f: {x: h + x - x^3 + 2*b*cos(2*pi*t)}
diffusion: {x: 1}
"""
SHORT = ("--vary", "a=0.1,0.2", "--vary", "h=-0.5:0.5:9")
LONG = ("--vary", "h=-0.5:0.5:1600")

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.yaml"
    path.write_text(MODEL)
    return path


@pytest.fixture(scope="module")
def short(model):
    return kolmo("sweep", model, *SHORT, "--jobs", 1).out.encode()


@pytest.fixture(scope="module")
def long(model):
    return kolmo("sweep", model, *LONG, "--jobs", 1).out.encode()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "sweep.csv"


def resume(model, out, *arguments, jobs=1):
    return kolmo("sweep", model, *arguments, "-o", out, "--resume", "--jobs", jobs)


@contextmanager
def under_way(model, out, *arguments, watched=None):
    """A sweep in a process group of its own, once it has written some rows but not all."""
    command = [*COMMAND, "sweep", model, *LONG, "-o", out, "--quiet", *arguments]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True)
    watched = watched or out
    try:
        wait_until(lambda: watched.exists() and watched.read_bytes().count(b"\n") > 1)
        process.send_signal(signal.SIGSTOP)
        assert watched.read_bytes().count(b"\n") < 1600
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def finish(process):
    process.send_signal(signal.SIGCONT)
    errors = process.communicate(timeout=300)[1]
    return process.returncode, errors


def workers_of(process):
    return list(
        map(int, Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split())
    )


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] not in "ZX"
    except OSError:
        return False


def test_a_file_cut_anywhere_is_completed_to_the_same_bytes(model, short, out):
    ends = [k + 1 for k, byte in enumerate(short) if byte == 10]
    cuts = [0, 7, *ends[::2], ends[1] - 1, ends[4] - 3, ends[7] + 30, ends[-1] - 1]
    for count, cut in enumerate(cuts):
        out.write_bytes(short[:cut])
        assert resume(model, out, *SHORT, jobs=1 + count % 2).code == 0
        assert out.read_bytes() == short, cut


@pytest.mark.parametrize("tail", [b"\0" * 500, b"\n"], ids=["power cut", "editor"])
def test_what_follows_a_torn_line_is_dropped(model, short, out, tail):
    out.write_bytes(short[: short.index(b",ok,", 900)] + tail)
    resume(model, out, *SHORT)
    assert out.read_bytes() == short


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"], ids=["plain", "marked"])
def test_a_file_with_windows_line_ends_is_completed_in_kind(model, short, out, mark):
    whole = mark + short.replace(b"\n", b"\r\n")
    ends = [k + 1 for k, byte in enumerate(whole) if byte == 10]
    for cut in (ends[0], ends[3] - 1, ends[5] + 30, ends[-1]):
        out.write_bytes(whole[:cut])
        assert resume(model, out, *SHORT).code == 0
        assert out.read_bytes() == whole, cut


def test_resuming_nothing_starts_the_file(model, short, out):
    assert resume(model, out, *SHORT).code == 0
    assert out.read_bytes() == short


@pytest.mark.parametrize(
    "arguments",
    [
        (*SHORT, "--epsilon", "0.002"),
        (*SHORT, "--start", "x=-1"),
        (*SHORT, "--set", "b=0.05"),  # the same value, but it no longer follows a
        (*SHORT, "--rtol", "1e-6"),
        (*SHORT, "--independent"),
        (*SHORT, "--certify"),
        ("--vary", "a=0.1,0.3", *SHORT[2:]),
        SHORT[2:],
    ],
    ids=lambda arguments: " ".join(arguments[-2:]),
)
def test_the_file_of_another_sweep_is_refused(model, short, out, arguments):
    out.write_bytes(short[:900])
    run = resume(model, out, *arguments)
    assert run.code == 2
    assert "belongs to another sweep" in run.err
    assert out.read_bytes() == short[:900]


@pytest.mark.parametrize(
    ("change", "hint"),
    [
        (lambda text: text.decode().encode("utf-16"), "saved again"),
        (lambda text: text.replace(b",ok,-", b",ok,-1", 1), "line 2 "),
        (lambda text: b"\n".join(text.split(b"\n")[::2]), "line 2 "),
        (lambda text: text + text.splitlines(keepends=True)[-1], "line 20 "),
        (lambda text: text.replace(b",k1-", b",k2-"), "another format"),
        (lambda text: b"my thesis", "not the file of this sweep"),
    ],
)
def test_an_altered_file_is_refused_and_left_alone(model, short, out, change, hint):
    out.write_bytes(change(short))
    run = resume(model, out, *SHORT)
    assert run.code == 2
    assert hint in run.err
    assert out.read_bytes() == change(short)


@on_linux
def test_kill_9_keeps_the_earlier_file_and_resumes(model, long, out):
    out.write_text("earlier")
    draft = out.with_name("sweep.csv.partial")
    with under_way(model, out, "--jobs", "2", watched=draft) as process:
        assert "another sweep is writing" in resume(model, out, *LONG).err
        workers = workers_of(process)
        process.kill()
        process.wait()
        wait_until(lambda: not any(map(is_running, workers)))
    assert out.read_text() == "earlier"
    assert resume(model, out, *LONG, jobs=2).code == 0
    assert out.read_bytes() == long
    assert not draft.exists()


@on_linux
def test_a_worker_that_dies_costs_no_rows(model, long, out):
    with under_way(model, out, "--jobs", "2") as process:
        os.kill(workers_of(process)[0], signal.SIGKILL)
        assert finish(process) == (0, b"")
    assert out.read_bytes() == long


@on_linux
def test_ctrl_c_leaves_whole_rows_and_no_process(model, long, out):
    with under_way(model, out, "--jobs", "2") as process:
        workers = workers_of(process)
        os.killpg(process.pid, signal.SIGINT)
        assert finish(process) == (130, b"")
        assert workers
        assert not any(map(is_running, workers))
    assert long.startswith(out.read_bytes())


@on_linux
def test_a_cluster_that_loses_a_worker_gives_the_same_bytes(model, long, out, tmp_path):
    with (
        dask_cluster(tmp_path) as cluster,
        under_way(model, out, "--scheduler", cluster.address) as process,
    ):
        cluster.workers[0].kill()
        assert finish(process) == (0, b"")
    assert out.read_bytes() == long


def test_an_unreachable_scheduler_leaves_no_file(model, out):
    with closed_port() as address:
        run = kolmo("sweep", model, *SHORT, "-o", out, "--scheduler", address)
    assert run.code == 2
    assert "Cannot reach" in run.err
    assert not list(out.parent.iterdir())


@on_linux
@pytest.mark.parametrize("earlier", [False, True])
def test_a_second_sweep_cannot_replace_the_file_of_one_under_way(model, long, out, earlier):
    if earlier:
        out.write_text("earlier")
    draft = out.with_name("sweep.csv.partial")
    with under_way(model, out, "--jobs", "1", watched=draft if earlier else out) as process:
        second = kolmo("sweep", model, *SHORT, "-o", out, "--jobs", 1)
        assert second.code == 2
        assert "another sweep is writing" in second.err
        assert finish(process) == (0, b"")
    assert out.read_bytes() == long
    assert not draft.exists()


@on_linux
def test_a_sweep_whose_file_is_replaced_saves_its_rows_and_says_so(model, long, out):
    with under_way(model, out, "--jobs", "1") as process:
        assert kolmo("approximate", model, "-o", out).code == 0
        code, message = finish(process)
    (rescued,) = out.parent.glob("*.rescued-*")
    assert (code, rescued.read_bytes()) == (2, long)
    assert rescued.name.encode() in message
