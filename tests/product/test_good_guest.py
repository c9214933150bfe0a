"""Running on a cluster, and inside someone else's Python."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import obstacle
from obstacle import InputError, locks
from obstacle.backend import dolfinx
from obstacle.mesh import memory

SMALL = 'obstacle.load("torsion", {"mesh.refine": 0})'


@pytest.fixture
def python(environment, tmp_path):
    def run(*arguments, **variables):
        command = [sys.executable, *map(str, arguments)]
        env = environment | {key: str(value) for key, value in variables.items()}
        return subprocess.run(
            command, env=env, cwd=tmp_path, capture_output=True, text=True, timeout=200
        )

    return run


@pytest.mark.parametrize(
    "flock",
    [
        "lambda f, how, real=fcntl.flock: isinstance(f, int) or real(f, how)",  # as on NFS
        "lambda *_: None",
        "lambda *_: os.close(-1)",
    ],
    ids=["files only", "silent", "refused"],
)
def test_two_writers_take_turns_whatever_flock_does(mpirun, tmp_path, flock):
    script = f"""
import fcntl, os, obstacle
from obstacle.backend import MPI
solution = obstacle.solve({SMALL}, MPI.COMM_SELF)
fcntl.flock = {flock}
MPI.COMM_WORLD.Barrier()
for _ in range(40):
    solution.write("out")
"""
    done = mpirun(2, "-c", script, cwd=tmp_path, timeout=100)
    assert done.returncode == 0, done.stderr
    assert sorted(os.listdir(tmp_path / "out")) == [
        "free-boundary.vtp",
        "history.csv",
        "solution.vtu",
        "summary.json",
    ]
    assert obstacle.read(tmp_path / "out").converged


def test_without_flock_a_claim_holds_until_its_process_ends(tmp_path, monkeypatch, python):
    monkeypatch.setattr(locks.fcntl, "flock", lambda *_: None)
    with (
        locks.locked(tmp_path / "a"),
        pytest.raises(locks.BusyError),
        locks.locked(tmp_path / "a", False),
    ):
        pass
    python(
        "-c",
        "import os, socket; open('a-claim', 'w').write(f'{socket.gethostname()} {os.getpid()}')",
    )
    with locks.locked(tmp_path / "a", wait=False):
        assert (tmp_path / "a-claim").read_text().endswith(f" {os.getpid()}")


def test_a_shell_that_srun_started_runs_alone(python):
    shell = {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0}
    command = "-c", "import sys, obstacle.cli; sys.exit(obstacle.cli.main())"
    done = python(*command, "--version", **shell)
    assert (done.returncode, done.stderr) == (0, "")
    done = python(*command, "solve", "torsion", "--set", "mesh.refine=0", **shell)
    assert done.returncode == 0
    assert "running on 1 rank" in done.stderr
    as_task = f"import os; os.environ['SLURM_TASK_PID'] = str(os.getpid()); {command[1]}"
    assert "separate one-rank jobs" in python("-c", as_task, "solve", "torsion", **shell).stderr


def test_nothing_needs_to_be_writable_but_a_temporary_folder(python, tmp_path):
    # Files in the folders' places stop root too.
    package = shutil.copytree(
        Path(obstacle.__file__).parent, tmp_path / "obstacle", ignore=lambda *_: ["__pycache__"]
    )
    (package / "multigrid" / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    script = """
import obstacle.multigrid.coarsest
from obstacle.backend import MPI, dolfinx, ufl
from obstacle.fem.forms import compile_form
mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
print(dolfinx.fem.assemble_scalar(compile_form(mesh.comm, 3 * ufl.dx(mesh))))
"""
    shutil.copytree(
        Path(obstacle.__file__).parent / "mesh" / "__pycache__", package / "mesh" / "__pycache__"
    )
    done = python(
        "-c",
        script,
        HOME=home,
        XDG_CACHE_HOME=home / "cache",
        XDG_CONFIG_HOME=tmp_path,
        TMPDIR=tmp_path,
    )
    assert (done.returncode, done.stdout) == (0, "3.0\n"), done.stderr
    assert list(tmp_path.glob("fbhf-obstacle-*/*/coarsest*.nbc"))


def test_every_node_clears_its_own_stale_forms(mpirun, tmp_path):
    script = """
import os, pathlib
os.environ["XDG_CACHE_HOME"] = cache = os.path.abspath(f"node{os.getpid()}")
from obstacle.backend import MPI, dolfinx, ufl
from obstacle.fem.forms import compile_form
(folder := pathlib.Path(cache, "fenics", "fbhf-obstacle")).mkdir(parents=True)
(folder / "killed.c").touch()
compile_form(MPI.COMM_WORLD, 1 * ufl.dx(dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8)))
"""
    done = mpirun(2, "-c", script, cwd=tmp_path, timeout=100)
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("node*/*/*/*.cached"))) == 2
    assert list(tmp_path.rglob("killed.c")) == []


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:cpu,memory:/a/b", "memory/a/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_an_enclosing_control_group(tmp_path, line, name):
    files = {"proc/self/cgroup": f"1:pids:/\n{line}\n", f"sys/fs/cgroup/{name}": "123456\n"}
    for path, text in (files | {"sys/fs/cgroup/slurm/job/step/memory.max": "max\n"}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert memory._machine_memory(tmp_path) == 123456


def test_a_solutions_mesh_has_its_facets_on_any_ranks(mpirun, tmp_path):
    script = """
import numpy as np, obstacle
from obstacle.backend import MPI, dolfinx, ufl
cases = ("interval", 12, 1, 23), ("rectangle", 40, 2, 158 + 80 * 2**0.5)
for shape, cells, degree, inner in cases:
    data = {"boundary": [obstacle.Boundary("all", value="1 + x")], "degree": degree, "refine": 1}
    mesh = obstacle.Shape(shape, cells=cells)
    problem = obstacle.Problem(mesh, lower="where(x < 0.5, 0, -inf)", **data)
    (solution := obstacle.solve(problem)).write("out")
    for each in (solution, obstacle.read("out")):
        u = each.u
        x = u.function_space.tabulate_dof_coordinates()[:, 0]
        assert np.allclose(u.x.array, 1 + x)
        assert (np.isinf(each.lower.x.array) == (x > 0.4999)).all()
        forms = map(dolfinx.fem.form, (u * ufl.ds, ufl.avg(u) * ufl.dS))
        found = [MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(form)) for form in forms]
        assert np.allclose(found, [3 if shape == "interval" else 6, 1.5 * inner]), found
"""
    done = mpirun(3, "-m", "mpi4py", "-c", script, cwd=tmp_path, timeout=200)
    assert done.returncode == 0, done.stderr


def test_large_arrays_never_travel_as_one_pickle(mpirun, tmp_path):
    script = """
import pickle, obstacle
from obstacle.backend import MPI
from obstacle.output import pictures

def limited(value, *_):  # as if 2 GiB were 60 kB
    assert len(data := pickle.dumps(value)) < 60_000
    return data

obstacle.solve(obstacle.load("torsion")).write("out")
MPI.pickle.__init__(limited, pickle.loads)
pictures.save = lambda results, *_: print(len(results[0].points))
obstacle.read("out").plot("a.png")
"""
    done = mpirun(2, "-m", "mpi4py", "-c", script, cwd=tmp_path, timeout=100)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) == obstacle.read(tmp_path / "out").summary["unknowns"] > 10_000


def test_signals_and_memory_are_left_as_they_were(python):
    script = f"""
import ctypes, os, signal, obstacle
libc = ctypes.CDLL(None)
libc.malloc.restype = libc.sbrk.restype = ctypes.c_void_p

def is_mapped_apart(megabytes):
    address = libc.malloc(ctypes.c_size_t(megabytes << 20))
    is_in_heap = 0 < libc.sbrk(ctypes.c_ssize_t(0)) - address < 1 << 32
    libc.free(ctypes.c_void_p(address))
    return not is_in_heap

signal.signal(signal.SIGHUP, signal.SIG_IGN)
signal.signal(signal.SIGTERM, lambda *_: print("mine"))
obstacle.solve({SMALL})
os.kill(os.getpid(), signal.SIGHUP), os.kill(os.getpid(), signal.SIGTERM)
# glibc maps the first block of a new size, and adapts. After any `mallopt` it does both alike.
print([is_mapped_apart(30), is_mapped_apart(30)] == [True, False])
solution = obstacle.solve(obstacle.load("torsion", {{"mesh.refine": 6}}))
resident = lambda: int(open("/proc/self/statm").read().split()[1])
before = resident()
libc.malloc_trim(0)
print(before < 1.02 * resident())
"""
    obstacle.solve(obstacle.load("torsion", {"mesh.refine": 0}))  # compiling frees large blocks too
    done = python("-c", script)
    assert done.stdout.split() == ["mine", "True", "True"], done.stderr


@pytest.mark.parametrize("stack", ["8192", "unlimited"])
def test_a_solve_reuses_freed_pages_and_then_returns_them(environment, stack):
    script = """
import resource, numpy as np
from obstacle.mesh import heap

def faults_of_ten_arrays():
    np.ones(5_000_000)  # larger than any that glibc keeps by itself
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(10):
        np.ones(5_000_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

def resident_megabytes():
    return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize() >> 20

usual, before = faults_of_ten_arrays(), resident_megabytes()
with heap.recycling():
    heap.make_room(100_000)
    during = faults_of_ten_arrays()
print(usual, during, resident_megabytes() - before)
"""
    # Without a limit on the stack, as on many clusters, Linux lays out the memory another way.
    shell = f'ulimit -s {stack}; exec "$0" -c "$1"'
    command = ["sh", "-c", shell, sys.executable, script]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=100)
    usual, during, kept = map(int, done.stdout.split())
    assert during < 20 and usual >= 190  # an array has 19 huge pages
    assert kept < 20  # and 38 MB


def test_a_complex_build_gets_a_message(monkeypatch):
    monkeypatch.setattr(dolfinx, "default_scalar_type", complex)
    with pytest.raises(InputError, match="real double precision"):
        obstacle.solve(obstacle.load("torsion"))


def test_a_missing_compiler_gets_a_message(python, tmp_path):
    done = python(
        Path(obstacle.__file__).parents[1] / "run.py",
        "solve",
        "torsion",
        "--set=mesh.degree=2",
        CC="absent-cc",
        XDG_CACHE_HOME=tmp_path,
    )
    assert done.returncode == 2
    assert "there is no C compiler (absent-cc)" in done.stderr
    assert "Traceback" not in done.stderr


def test_pictures_need_no_latex(python, tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\ntext.latex.preamble: \\fails")
    script = f"""
import obstacle
obstacle.solve({SMALL}).plot("a.png", "convergence")
obstacle.sweep({SMALL}, {{"parameters.c": [1, 2]}}, "out")
"""
    done = python("-c", script)
    assert (done.returncode, done.stderr) == (0, "")
    assert {path.name for path in tmp_path.rglob("*.png")} == {"a.png", "sweep.png"}
