"""Two hosts on one machine: network namespaces, joined by a virtual cable and by nothing else."""

import os
import secrets
import shlex
import signal
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

ADDRESSES = "192.0.2.1", "192.0.2.2"  # reserved for examples, and known only in the namespaces

# Stands in for ssh, and gets the same arguments: options, a host, and a command.
_REMOTE_SHELL = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
case $1 in {addresses[0]}) host={names[0]} ;; {addresses[1]}) host={names[1]} ;; *) exit 1 ;; esac
shift
exec ip netns exec $host unshare --uts --ipc --pid --fork --kill-child --mount-proc \\
    sh -c "hostname $host && $*"
"""


@dataclass(frozen=True)
class Hosts:
    names: tuple[str, str]
    remote_shell: Path

    def mpirun(self, ranks: int, *arguments: object) -> list[str]:
        """The command that starts the ranks from the first host, dealing them out in turn."""
        options = ["-launcher", "ssh", "-launcher-exec", self.remote_shell, "-n", ranks]
        options += ["-hosts", ",".join(ADDRESSES), "-localhost", ADDRESSES[0]]
        inner = shlex.join(map(str, ["mpirun", *options, *arguments]))
        return [str(self.remote_shell), ADDRESSES[0], inner]


@contextmanager
def two_hosts(folder: Path):
    """Raises CalledProcessError where this process may not make namespaces."""
    token = secrets.token_hex(4)
    names = f"obstacle-{token}-a", f"obstacle-{token}-b"
    remote_shell = folder / "remote-shell"
    remote_shell.write_text(_REMOTE_SHELL.format(addresses=ADDRESSES, names=names))
    remote_shell.chmod(0o755)
    with ExitStack() as cleanup:
        for name in names:
            _ip(f"netns add {name}")
            cleanup.callback(_remove, name)
        _ip(f"-n {names[0]} link add eth0 type veth peer name eth0 netns {names[1]}")
        for name, address in zip(names, ADDRESSES, strict=True):
            _ip(f"-n {name} address add {address}/24 dev eth0")
            _ip(f"-n {name} link set eth0 up")
            _ip(f"-n {name} link set lo up")
            subprocess.run([remote_shell, address, "true"], check=True, capture_output=True)
        _wait_for_link(names)
        yield Hosts(names, remote_shell)


def _wait_for_link(names: tuple[str, str]) -> None:
    """Linux may take a second to report it, and until then MPI overlooks the device."""
    deadline = time.monotonic() + 20
    while not all("state UP" in _ip(f"-n {name} link show eth0") for name in names):
        assert time.monotonic() < deadline, "the link between the hosts stays down"
        time.sleep(0.05)


def _remove(name: str) -> None:
    """With whatever a job that hung has left in it."""
    for process in _ip(f"netns pids {name}").split():
        with suppress(ProcessLookupError):
            os.kill(int(process), signal.SIGKILL)
    _ip(f"netns delete {name}")


def _ip(arguments: str) -> str:
    command = ["ip", *arguments.split()]
    return subprocess.run(command, check=True, capture_output=True, text=True, timeout=30).stdout
