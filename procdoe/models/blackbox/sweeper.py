"""Run as a script: kill every process that has the variable `sys.argv[1]` in its environment."""

import contextlib
import os
import signal
import sys

_MOST_ROUNDS = 20  # A process may start another just before it is killed.


def sweep(mark: str) -> None:
    import psutil

    for _ in range(_MOST_ROUNDS):
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if mark in process.environ():
                    found += [process, *process.children(recursive=True)]
        for process in found:
            with contextlib.suppress(psutil.Error, OSError):
                if os.getpgid(process.pid) == process.pid:
                    os.killpg(process.pid, signal.SIGKILL)
                process.kill()
        if not found:
            return


if __name__ == "__main__":
    sys.path += sys.argv[2:]
    sweep(sys.argv[1])
