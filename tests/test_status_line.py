"""A long command says on a terminal what it is working on, and elsewhere says nothing."""

import os
import signal
import subprocess
import sys

import pytest

from tests.reference import ROOT

pty = pytest.importorskip("pty")
# The command has been running for a while, and then is held in a call that stops Python's threads, or that waits.
PREAMBLE = """
import ctypes, sys
from designkit.io import activity, interrupts
interrupts.stop_at_once()
activity._STARTED -= 5
def wait():
    ctypes.PyDLL(None).read(0, ctypes.create_string_buffer(1), 1)
"""
WAITS = """
with activity.watched("Reading"), activity.doing("Proving"):
    wait()
print("done", file=sys.stderr)
"""
WITH_A_BAR = """
from designkit.experiments.tasks import progress
with activity.watched("Reading"):
    wait()
    with progress("Simulating", 2, True) as advance:
        advance(2)
    wait()
"""


class Terminal:
    def __init__(self, program):
        def listen():  # a test run in the background would pass on its deafness
            signal.signal(signal.SIGINT, signal.SIG_DFL)

        self.screen, theirs = pty.openpty()
        self.shown = ""
        self.process = subprocess.Popen(
            [sys.executable, "-c", PREAMBLE + program],
            stdin=subprocess.PIPE,
            stderr=theirs,
            cwd=ROOT,
            env=os.environ | {"TERM": "xterm"},
            start_new_session=True,
            preexec_fn=listen,
        )
        os.close(theirs)

    def read(self, until=None):
        """Without `until`, to when no process holds the terminal any more."""
        start = len(self.shown)
        while not (until and until in self.shown[start:]):
            try:
                more = os.read(self.screen, 4096)
            except OSError:
                more = b""
            if not more:
                assert not until, self.shown
                os.close(self.screen)
                break
            self.shown += more.decode(errors="replace")
        return self.shown

    def go_on(self):
        os.write(self.process.stdin.fileno(), b".")


def test_the_line_shows_while_python_is_held_and_is_gone_before_the_output():
    terminal = Terminal(WAITS)
    terminal.read("Proving... ")
    terminal.go_on()
    *_, last, blank, output = terminal.read().removesuffix("\r\n").split("\r")
    assert (blank, output, terminal.process.wait()) == (" " * len(last), "done", 0)


def test_ctrl_c_ends_both_processes_without_a_word():
    terminal = Terminal(WAITS)
    terminal.read("Proving... ")
    os.killpg(terminal.process.pid, signal.SIGINT)
    assert terminal.process.wait() == -signal.SIGINT
    assert set(terminal.read()).isdisjoint("\n\x1b")


def test_the_line_makes_way_for_a_progress_bar():
    terminal = Terminal(WITH_A_BAR)
    terminal.read("Reading... ")
    terminal.go_on()
    terminal.read("Simulating")
    terminal.go_on()
    before, _, bar = terminal.read().partition("\x1b[?25l")  # a bar hides the cursor
    assert before.endswith(" \r")
    assert "Reading" not in bar.partition("\x1b[?25h")[0]
    assert terminal.process.wait() == 0


def test_a_pipe_gets_no_line():
    program = PREAMBLE + "import time; wait = lambda: time.sleep(0.5)" + WAITS
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True).stderr == b"done\n"
