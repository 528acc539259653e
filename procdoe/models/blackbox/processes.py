"""Starting a child process so that it can be ended together with its own children."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

import psutil


def start(command: Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
    """No shell is involved, so no text is ever interpreted."""
    return subprocess.Popen(command, start_new_session=sys.platform != "win32", **options)


def end_tree(process: "subprocess.Popen[bytes]") -> None:
    """The tree finds children that left the process group, and the group finds orphans."""
    family = []
    if process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = psutil.Process(process.pid).children(recursive=True)
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    for member in family:
        with contextlib.suppress(psutil.Error):
            member.kill()
    process.kill()
    process.wait()
