import contextlib
import os
import re
import sys
import threading

import pytest

from tests.execution.helpers import Slow, start, wait_until


@contextlib.contextmanager
def terminal():
    """Make stderr a pseudo-terminal, and yield a list that collects what it shows."""
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    screen, device = pty.openpty()
    termios.tcsetwinsize(device, (24, 100))
    shown = []

    def read():
        with contextlib.suppress(OSError):
            while data := os.read(screen, 4096):
                shown.append(data.decode(errors="replace"))

    reader = threading.Thread(target=read)
    reader.start()
    try:
        with open(device, "w", encoding="utf-8") as stream, contextlib.redirect_stderr(stream):
            yield shown
    finally:
        reader.join()
        os.close(screen)


@pytest.fixture(autouse=True)
def _compiled():
    start(unraveling=Slow(), shots=2).result()


@pytest.mark.slow
def test_a_terminal_gets_a_bar_that_moves_within_one_trajectory():
    with terminal() as shown:
        start(shots=1, unraveling=Slow.by(0.2)).result()
    text = "".join(shown)
    assert len(set(re.findall(r"(\d+)%", text))) > 3
    assert re.search(r"<\d\d:\d\d, largest bond 2", text)
    assert "100%" in text


@pytest.mark.slow
def test_no_bar_for_a_short_run_or_when_it_is_turned_off_or_outside_a_terminal(capsys):
    with terminal() as shown:
        start().result()
        start(shots=1, unraveling=Slow.by(0.13), progress=False).result()
    assert not shown
    assert not sys.stderr.isatty()
    start(shots=1, unraveling=Slow.by(0.13)).result()
    assert capsys.readouterr() == ("", "")


def test_a_bar_can_be_forced(capsys):
    start(progress=True).result()
    assert "60.0/60 trajectories" in capsys.readouterr().err


@pytest.mark.slow
def test_a_lost_terminal_does_not_end_the_run(tmp_path):
    with open(tmp_path / "log", "w") as stream, contextlib.redirect_stderr(stream):
        job = start(shots=1, unraveling=Slow.by(0.03), progress=True)
        wait_until(stream.tell)
    assert job.result().success
