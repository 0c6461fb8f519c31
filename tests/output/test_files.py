import errno
import os
import stat
import threading

import pytest

from kolmocli.errors import InputError
from kolmocli.output.files import check_outputs, write_text


@pytest.fixture
def earlier(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("earlier")
    return path


@pytest.mark.parametrize(
    ("failure", "seen"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt),
        (OSError(errno.ENOSPC, "No space left on device"), InputError),
    ],
)
def test_a_failure_midway_leaves_the_earlier_file_and_no_draft(earlier, failure, seen):
    def chunks():
        yield "x" * 100_000
        raise failure

    with pytest.raises(seen):
        write_text(earlier, chunks())
    assert earlier.read_text() == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_replacing_keeps_permissions(earlier):
    earlier.chmod(0o640)
    write_text(earlier, ["new"])
    assert (earlier.read_text(), stat.S_IMODE(earlier.stat().st_mode)) == ("new", 0o640)


def test_a_link_stays_and_its_target_is_written(earlier, tmp_path):
    (link := tmp_path / "link.csv").symlink_to(earlier.name)
    write_text(link, ["new"])
    assert link.is_symlink()
    assert earlier.read_text() == "new"


def test_a_fifo_is_written_in_place(tmp_path):
    os.mkfifo(fifo := tmp_path / "fifo")
    got = []
    reader = threading.Thread(target=lambda: got.append(fifo.read_text()), daemon=True)
    reader.start()
    check_outputs([fifo], [])
    write_text(fifo, ["a", "b"])
    reader.join(30)
    assert got == ["ab"]
    assert fifo.is_fifo()


def test_an_open_descriptor_is_appended_to(earlier, tmp_path):
    with earlier.open("ab") as stream:
        (link := tmp_path / "stdout").symlink_to(f"/dev/fd/{stream.fileno()}")
        write_text(link, [" and more"])
    assert earlier.read_text() == "earlier and more"


@pytest.mark.parametrize("make", [os.link, os.symlink])
def test_an_input_is_protected_under_any_name(earlier, tmp_path, make):
    make(earlier, alias := tmp_path / "alias.csv")
    with pytest.raises(InputError, match="overwrite the input"):
        check_outputs([alias], [earlier])
    check_outputs([alias], [])


def test_two_outputs_may_not_be_one_file(tmp_path):
    (tmp_path / "sub").mkdir()
    with pytest.raises(InputError, match="other output"):
        check_outputs([tmp_path / "a.json", tmp_path / "sub" / ".." / "a.json"], [])


@pytest.mark.parametrize(
    ("name", "says"),
    [("missing/a.csv", "no folder"), (".", "is a folder"), ("x" * 300, "too long")],
)
def test_an_impossible_path_is_refused_in_advance(tmp_path, name, says):
    with pytest.raises(InputError, match=says):
        check_outputs([tmp_path / name], [])
