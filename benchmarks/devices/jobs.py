"""Jobs in processes of their own. All get ready at once, and then each is timed with no other.

Processes that share a card take turns on it in slices of milliseconds, which no timing survives.
"""

import json
import os
import subprocess
import sys
import threading

from benchmarks.measure import table_row

_READY = "ready"


class Job:
    """`call` is a module, a function of it, and its arguments.

    The function gets ready, and gives rows, which are timed as they are read.
    """

    def __init__(self, call, options):
        self._command = [sys.executable, "-m", "benchmarks.devices", "--call", json.dumps(call)]
        self._command += options
        self._label, self._process = ", ".join(map(str, call[2:4]))[:60], None
        self.was_stopped = False

    def get_ready(self, seconds):
        environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._process = subprocess.Popen(self._command, env=environment, **pipes)
        self._within(seconds, lambda: _READY in map(str.strip, self._process.stdout))

    def print_rows(self, seconds):
        """Gives whether it ended without an error."""
        self._process.stdin.close()
        self._within(seconds, lambda: [print(x, end="", flush=True) for x in self._process.stdout])
        if self.was_stopped:
            print(table_row([self._label, "the rest had no time"]), flush=True)
        return self._process.wait() == 0

    def _within(self, seconds, wait):
        alarm = threading.Timer(seconds, self._stop)
        alarm.start()
        wait()
        alarm.cancel()

    def _stop(self):
        self.was_stopped = True
        self._process.kill()


def wait_for_turn():
    """In the job's own process."""
    print(_READY, flush=True)
    sys.stdin.read()
