"""Keeping other processes out of a folder, on one machine or on several that share it."""

from __future__ import annotations

import fcntl
import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_FORGOTTEN = 600  # seconds after which a writer stops waiting for a claim that it cannot check
# With these options of Lustre and NFS, `flock` succeeds but keeps out only the same node.
_LOCAL_LOCK_OPTIONS = {"localflock", "local_lock=flock", "local_lock=all", "nolock"}
_MOUNTS = Path("/proc/self/mountinfo")


class BusyError(Exception):
    """Another process has the lock. The argument is the file of its claim, if it made one."""


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[None]:
    """Hold the lock that the file `path` stands for. The file exists only meanwhile.

    NFS shares `flock` between nodes only on a regular file that is open for writing. Such a lock
    ends with the process. Where it does not work, or not between nodes, a second file names the
    holder instead.
    """
    with ExitStack() as stack:
        if has_local_locks(path.parent) or not _take(path, wait, stack):
            stack.enter_context(_claimed(path.with_name(f"{path.name}-claim"), wait))
        yield


def has_local_locks(folder: Path) -> bool:
    """Only the options of the mount tell, because on one node such locks work like any others."""
    try:
        device, mounts = folder.stat().st_dev, _MOUNTS.read_text(errors="replace")
    except OSError:
        return False
    number = f"{os.major(device)}:{os.minor(device)}"
    # A line's third field is the device, and its last one the file system's own options.
    lines = (line.split(" ") for line in mounts.split("\n") if line)
    options = {option for line in lines if line[2] == number for option in line[-1].split(",")}
    return bool(options & _LOCAL_LOCK_OPTIONS)


def _take(path: Path, wait: bool, stack: ExitStack) -> bool:
    """Whether the file system really locks."""
    while True:
        with ExitStack() as attempt:
            file, other = (attempt.enter_context(path.open("ab")) for _ in range(2))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                raise BusyError(None) from None
            except OSError:
                break
            try:
                fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                with suppress(FileNotFoundError):  # the last holder has removed it
                    if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                        stack.push(attempt.pop_all())
                        stack.callback(path.unlink, missing_ok=True)
                        return True
                continue
            except OSError:
                break
            if os.path.sameopenfile(file.fileno(), other.fileno()):
                break
    path.unlink(missing_ok=True)
    return False


@contextmanager
def _claimed(path: Path, wait: bool) -> Iterator[None]:
    while True:
        with suppress(FileExistsError), path.open("x") as claim:
            claim.write(f"{socket.gethostname()} {os.getpid()}")
            break
        with suppress(FileNotFoundError):
            if _is_abandoned(path, wait):
                path.unlink()
            elif not wait:
                raise BusyError(path)
        time.sleep(0.01)
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def _is_abandoned(path: Path, wait: bool) -> bool:
    text = path.read_text()
    host, _, process = text.rpartition(" ")
    if host != socket.gethostname() or not process.isdigit():
        return wait and time.time() - path.stat().st_mtime > _FORGOTTEN
    try:
        os.kill(int(process), 0)
    except PermissionError:
        return False
    except ProcessLookupError:
        return path.read_text() == text  # it may have ended in good order just now
    return False
