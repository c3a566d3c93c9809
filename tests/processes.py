"""Real `dask scheduler`, `dask worker` and `sr-dask` processes, on loopback."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

BIN = Path(sys.executable).parent
PATIENCE_S = 240


def wait_until(condition, process=None):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert process is None or process.poll() is None, process.stderr and process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


class Farm:
    """Starts processes, and kills those that are left when the `with` block ends."""

    def __init__(self, folder, **environment):
        self.folder, self.file, self._started = folder, folder / "scheduler.json", []
        self.environment = os.environ | environment

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            process.kill()
            process.wait()

    def _start(self, command, stderr=subprocess.DEVNULL, **environment):
        # Each in a folder of its own: nothing may depend on a shared working directory.
        home = self.folder / f"home{len(self._started)}"
        home.mkdir()
        options = {"env": self.environment | environment, "cwd": home, "text": True}
        # A shell's background job ignores Ctrl-C, and so would its children.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        self._started.append(subprocess.Popen(list(map(str, command)), stderr=stderr, **options))
        signal.signal(signal.SIGINT, before)
        return self._started[-1]

    def scheduler(self, *options):
        self.file.unlink(missing_ok=True)
        listen = ["--host", "127.0.0.1", "--port", 0, "--dashboard-address", "127.0.0.1:0"]
        process = self._start(
            [
                BIN / "dask",
                "scheduler",
                *listen,
                "--no-dashboard",
                "--scheduler-file",
                self.file,
                *options,
            ]
        )
        wait_until(lambda: self.file.exists() and self.file.read_text().endswith("}"), process)
        return process

    @property
    def address(self):
        return json.loads(self.file.read_text())["address"]

    def worker(self, *options, **environment):
        listen = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [BIN / "dask", "worker", self.address, "--no-nanny", "--nthreads", 1, *listen]
        return self._start([*command, *options], **environment)

    def gated_worker(self):
        """A worker that obeys `hold_after`."""
        self.hold_after(None)
        script = Path(__file__).with_name("gate.py")
        return self.worker("--preload", script, GATE=str(self.folder / "gate"))

    def hold_after(self, marker):
        """Stop the gated worker once it has written a marker of this pattern, and no longer."""
        (self.folder / "gate").write_text(f"*/{marker}.json" if marker else "")

    def command(self, *arguments, **environment):
        return self._start([BIN / "sr-dask", *arguments], subprocess.PIPE, **environment)


def ended(process):
    """The exit status and standard error."""
    _, errors = process.communicate(timeout=PATIENCE_S)
    return process.returncode, errors
