"""Recorded signals, as they were saved. `read_logs` turns one or more logs into blocks of rows or of samples."""

from designkit.io.logs.clocks import Pace
from designkit.io.logs.formats import LogLike
from designkit.io.logs.recording import Recording, read_logs
from designkit.io.logs.rows import Rows
from designkit.io.logs.settings import LogSettings, Signals

__all__ = ["LogLike", "LogSettings", "Pace", "Recording", "Rows", "Signals", "read_logs"]
