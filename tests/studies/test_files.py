import contextlib
import csv
import dataclasses
import os
import stat
import sys

import pytest

from tests.studies.helpers import joined, synthetic

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs modes, links and pipes")


def labelled(label):
    point = synthetic([[1, 2], [3, 4]], rate=-0.5)
    samples = {label: point.samples["effective_rank"]}
    return joined(dataclasses.replace(point, channel=label, unraveling=label, samples=samples))


@pytest.fixture(params=["to_csv", "save"])
def write(request):
    return getattr(labelled("damping"), request.param)


@pytest.mark.parametrize(
    ("label", "cell"),
    [
        *[(text, f"'{text}") for text in ["=1+1", "+1", "-Z", "@A1", " =1", "\t1", "\r1", "'=1"]],
        *[(text, text) for text in ["a\rb", "a\nb", "a\r\n", 'a,"b"', "a=b", "'a'", "⟨Z⟩"]],
    ],
)
def test_text_stays_text(tmp_path, label, cell):
    labelled(label).to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    found = [(r["channel"], r["unraveling"], r["quantity"], r["rate"], r["mean"]) for r in rows]
    assert found == [(cell, cell, cell, "-0.5", mean) for mean in ("2.0", "3.0")]


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_link_is_followed_and_the_mode_is_kept(tmp_path, write, mode):
    file, link = tmp_path / "file", tmp_path / "link"
    link.symlink_to("file")
    write(link)
    size = file.stat().st_size
    file.write_text("old")
    file.chmod(mode)
    write(link)
    assert link.is_symlink()
    assert (file.stat().st_size, stat.S_IMODE(file.stat().st_mode)) == (size, mode)


@posix
def test_a_pipe_is_written_through(tmp_path, write):
    write(tmp_path / "file")
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write(pipe)
    assert len(os.read(reader, 2**16)) == (tmp_path / "file").stat().st_size
    os.close(reader)
    assert pipe.is_fifo()


@posix
def test_a_redirected_stream_keeps_what_it_has(tmp_path):
    with open(tmp_path / "log", "a") as log:
        print("before", file=log, flush=True)
        (tmp_path / "stream").symlink_to(f"/dev/fd/{log.fileno()}")
        labelled("damping").to_csv(tmp_path / "stream")
        print("after", file=log)
    lines = (tmp_path / "log").read_text().splitlines()
    assert [line.split(",")[0] for line in lines] == [
        "before",
        "channel",
        *["damping"] * 2,
        "after",
    ]


@pytest.mark.parametrize("is_open_elsewhere", [False, True])
def test_a_read_only_file_is_replaced_under_the_rules_of_windows(
    tmp_path, write, monkeypatch, is_open_elsewhere
):
    def as_on_windows(function):
        def strict(*paths):
            is_locked = is_open_elsewhere and len(paths) == 2
            if is_locked or not os.stat(paths[-1]).st_mode & stat.S_IWUSR:
                raise PermissionError("Access is denied")
            function(*paths)

        return strict

    file = tmp_path / "file"
    file.write_text("old")
    file.chmod(0o444)
    with monkeypatch.context() as patch:
        for name in "replace", "unlink":
            patch.setattr(os, name, as_on_windows(getattr(os, name)))
        with pytest.raises(PermissionError) if is_open_elsewhere else contextlib.nullcontext():
            write(file)
    assert (file.read_bytes() == b"old") == is_open_elsewhere
    assert stat.S_IMODE(file.stat().st_mode) == 0o444 and list(tmp_path.iterdir()) == [file]
