"""Runs whose ranks are on two hosts, and the choice of MPICH's network layer."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import pytest
from two_hosts import two_hosts

import obstacle
from obstacle import mpich

RUN = Path(__file__).resolve().parents[2] / "run.py"
# As a cluster without a faster network has them. Neither is a choice between the two layers.
TCP_ONLY = {"UCX_TLS": "tcp,self", "FI_PROVIDER": "tcp"}

pytestmark = pytest.mark.skipif(not mpich.is_from_wheel(), reason="needs the wheel's MPICH")


@pytest.fixture(scope="module")
def on_two_hosts(environment, tmp_path_factory):
    if os.geteuid() != 0 or not (shutil.which("ip") and shutil.which("unshare")):
        pytest.skip("making hosts needs root, ip and unshare")
    obstacle.solve(obstacle.load("ball"))  # compiles, which the time limit is not for

    def run(ranks, *arguments, env=TCP_ONLY):
        command = hosts.mpirun(ranks, sys.executable, *arguments)
        done = subprocess.run(
            command,
            env=environment | env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, done.stderr
        return done

    with ExitStack() as stack:
        try:
            hosts = stack.enter_context(two_hosts(tmp_path_factory.mktemp("hosts")))
        except subprocess.CalledProcessError as error:
            pytest.skip(f"this system does not allow namespaces: {error.stderr}")
        yield run


@pytest.mark.parametrize(("ranks", "env"), [(2, TCP_ONLY), (3, {})])
def test_the_command_gives_the_answer_of_one_host(on_two_hosts, tmp_path, ranks, env):
    on_two_hosts(ranks, RUN, "solve", "ball", "--set=mesh.refine=5", "-o", tmp_path, env=env)
    found = json.loads((tmp_path / "summary.json").read_text())
    expected = obstacle.solve(obstacle.load("ball", {"mesh.refine": 5})).summary
    assert (found["ranks"], found["contact_nodes"]) == (ranks, expected["contact_nodes"])
    assert found["energy"] == pytest.approx(expected["energy"], rel=1e-9)


def test_a_message_that_came_early_is_received_from_any_source(on_two_hosts):
    script = """
import time
import obstacle
import dolfinx_solver
from mpi4py import MPI
comm = MPI.COMM_WORLD
assert len(set(comm.allgather(MPI.Get_processor_name()))) == 2
if comm.rank == 1:
    comm.Send(b"early", 0, tag=5)
else:
    comm.Probe(1, tag=5)
    request, deadline = comm.Irecv(bytearray(5), MPI.ANY_SOURCE, tag=5), time.monotonic() + 5
    while not request.Test():
        assert time.monotonic() < deadline, "the receive does not complete"
"""
    assert on_two_hosts(2, "-m", "mpi4py", "-c", script).stderr == ""


def test_a_script_that_starts_mpi_first_is_warned_and_solves(on_two_hosts):
    script = """
import dolfinx_solver
import time
import numpy as np, obstacle
from obstacle.backend import MPI
from obstacle.mesh.layout import fetch_rows
comm = MPI.COMM_WORLD
for turn in range(200):  # the messages of the rank that does not wait come early
    time.sleep(0.001 * (turn % 2 == comm.rank))
    fetch_rows(comm, np.arange(3), np.array([1 - comm.rank]), np.zeros((1, 1)))
assert obstacle.solve(obstacle.load("ball", {"mesh.refine": 5})).converged
"""
    warning = on_two_hosts(2, "-m", "mpi4py", "-c", script).stderr
    assert warning.count("MPIR_CVAR_CH4_NETMOD=ofi") == 1


def test_ofi_does_without_the_provider_that_hangs_at_the_start(on_two_hosts):
    script = "import obstacle, mpi4py.MPI"
    summary = on_two_hosts(3, "-c", script, env={"MPIR_CVAR_DEBUG_SUMMARY": "1"}).stdout
    assert "libfabric provider: tcp" in summary


HYDRA = {"PMI_FD": "9", "PMI_SIZE": "4"}


@pytest.mark.parametrize(
    ("variables", "layer"),
    [
        ({}, None),
        ({"SLURM_STEP_NUM_NODES": "2"}, None),
        (HYDRA | {"MPI_LOCALNRANKS": "4", "SLURM_STEP_NUM_NODES": "2"}, None),
        (HYDRA | {"MPI_LOCALNRANKS": "3", "SLURM_STEP_NUM_NODES": "1"}, "ofi"),
        (HYDRA | {"SLURM_STEP_NUM_NODES": "1"}, None),
        (HYDRA | {"SLURM_STEP_NUM_NODES": "2"}, "ofi"),
        (HYDRA, "ofi"),
        ({"PMI_PORT": "here:1", "MPI_LOCALNRANKS": "2"}, "ofi"),
        (HYDRA | {"MPIR_CVAR_CH4_NETMOD": "ucx"}, "ucx"),
        (HYDRA | {"MPICH_CH4_NETMOD": "ucx"}, None),
    ],
)
def test_the_layer_is_chosen_only_across_hosts_and_if_the_user_has_not(
    monkeypatch, variables, layer
):
    monkeypatch.setattr(mpich, "_has_started", lambda: False)
    with mock.patch.dict(os.environ, variables, clear=True):
        mpich.prepare()
        assert os.environ.get("MPIR_CVAR_CH4_NETMOD") == layer


@pytest.mark.parametrize(
    ("variables", "provider"),
    [
        ({"MPIR_CVAR_CH4_NETMOD": "ofi"}, "^sockets"),
        ({"MPIR_CVAR_CH4_NETMOD": "ucx"}, None),
        ({"FI_PROVIDER": "verbs"}, "verbs"),
        ({"MPI_LOCALNRANKS": "4", "MPIR_CVAR_CH4_NETMOD": "ofi"}, None),
    ],
)
def test_the_users_provider_stands(monkeypatch, variables, provider):
    monkeypatch.setattr(mpich, "_has_started", lambda: False)
    with mock.patch.dict(os.environ, HYDRA | variables, clear=True):
        mpich.prepare()
        assert os.environ.get("FI_PROVIDER") == provider


@pytest.mark.parametrize(
    ("version", "device", "is_faulty"),
    [("5.0.2", "ch4:ucx ofi", True), ("5.0.2", "ch4:ucx", False), ("4.3.2", "ch4:ucx ofi", False)],
)
def test_an_mpich_from_conda_is_known_by_its_build(
    monkeypatch, tmp_path, version, device, is_faulty
):
    monkeypatch.setattr(mpich, "is_from_wheel", lambda: False)
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    with mock.patch.dict(os.environ, HYDRA, clear=True):
        assert not mpich.would_hang()
        (program := tmp_path / "bin" / "mpichversion").parent.mkdir()
        program.write_text(f"#!/bin/sh\necho 'MPICH Version: {version}\nMPICH Device: {device}'")
        program.chmod(0o755)
        assert mpich.would_hang() == is_faulty
