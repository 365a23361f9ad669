"""Running the `hushsum` command as a user would."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time

HUSHSUM = [sys.executable, "-m", "hushsum"]
ENVIRONMENT = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "no_proxy": "*"}
# Only a failing test ever waits this long.
PATIENCE = 120


def hushsum(*arguments, prefix=(), **options):
    command = [*prefix, *HUSHSUM, *map(str, arguments)]
    options = {"env": ENVIRONMENT, "timeout": PATIENCE, "stdin": subprocess.DEVNULL} | options
    return subprocess.run(command, capture_output=True, text=True, **options)


def hushsum_json(*arguments, **options):
    done = hushsum(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def wait_until(condition, what):
    """For conditions that nothing signals, such as a file that appears."""
    deadline, never = time.monotonic() + PATIENCE, threading.Event()
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        never.wait(0.02)
    return value


class Background:
    """A running command, whose standard error can be waited on."""

    def __init__(self, command, **options):
        self._stdout = tempfile.TemporaryFile("w+")  # noqa: SIM115 (closed by `end`)
        self.process = subprocess.Popen(
            [str(word) for word in command],
            stdin=subprocess.DEVNULL,
            stdout=self._stdout,
            stderr=subprocess.PIPE,
            text=True,
            **({"env": ENVIRONMENT} | options),
        )
        self.stderr, self._closed, self._news = "", False, threading.Condition()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        with self.process.stderr as lines:
            for line in lines:
                with self._news:
                    self.stderr += line
                    self._news.notify_all()
        with self._news:
            self._closed = True
            self._news.notify_all()

    def wait_for(self, text):
        with self._news:
            self._news.wait_for(lambda: text in self.stderr or self._closed, PATIENCE)
        assert text in self.stderr, self.stderr

    def wait(self):
        """The exit code."""
        code = self.process.wait(PATIENCE)
        with self._news:
            assert self._news.wait_for(lambda: self._closed, PATIENCE), "a child outlived it"
        return code

    @property
    def stdout(self):
        self._stdout.seek(0)
        return self._stdout.read()

    def json(self):
        assert self.wait() == 0, self.stderr
        return json.loads(self.stdout)

    def end(self):
        self.process.kill()
        self.process.wait()
        self._stdout.close()
