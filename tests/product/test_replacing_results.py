"""Earlier results and other people's files survive whatever happens to a write."""

import csv
import errno
import io
import itertools
import os
import resource
import shutil
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import solution_on, unit_mesh

import obstacle
from obstacle.output import comparison, files, tables

OPERATIONS = ["replace", "link", "symlink", "unlink", "mkdir", "rmdir"]
RESULTS = {"summary.json", "history.csv", "solution.vtu", "free-boundary.vtp"}
PICTURE = b"\x89PNG\r\n\x1a\n....tEXtSoftware\0fbhf-obstacle"


@pytest.fixture(scope="module")
def runs():
    mesh = unit_mesh("triangle")
    return {
        "old": solution_on(mesh, shift=1.0),
        "new": solution_on(mesh, shift=2.0),
        "partial": solution_on(mesh, shift=3.0, status="interrupted"),
    }


def shift_in(folder):
    """Which run the folder shows, having checked that all its files are from that run."""
    back = obstacle.read(folder)
    assert back.energy == back.history[0]["seconds"] == pytest.approx(back.evaluate([0, 0]) - 1)
    return back.energy


def content(folder):
    paths = [path for path in folder.rglob("*") if not path.is_dir()]
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


@pytest.mark.parametrize("run", ["new", "partial"])
def test_a_kill_at_any_moment_leaves_one_whole_run(tmp_path, monkeypatch, runs, run):
    out, moments = tmp_path / "out", []
    runs["old"].write(out)
    (out / "solution.png").write_bytes(PICTURE)
    (out / "notes.txt").write_text("mine")

    # A kill leaves the folder as it is between two system calls, so copy it at each of them.
    def copying(operation):
        def wrapped(*args, **kwargs):
            if not moments or moments[-1].with_suffix(".done").exists():
                moments.append(tmp_path / str(len(moments)))
                shutil.copytree(out, moments[-1], symlinks=True)
                moments[-1].with_suffix(".done").touch()
            return operation(*args, **kwargs)

        return wrapped

    with monkeypatch.context() as patch:
        for name in OPERATIONS:
            patch.setattr(os, name, copying(getattr(os, name)))
        runs[run].write(out)

    shifts = [shift_in(moment) for moment in moments]
    assert shifts == sorted(shifts)
    assert set(shifts) == {1.0, runs[run].energy}
    for moment, shift in zip(moments, shifts, strict=True):
        assert (moment / "solution.png").exists() == (shift == 1.0)
        if shift == 3.0:
            assert shift_in(moment / "last-converged") == 1.0
        runs["new"].write(moment)
        assert set(content(moment)) == {*RESULTS, "notes.txt"}
        assert not any(path.is_symlink() for path in moment.iterdir())


def test_a_full_disk_at_any_moment_leaves_one_whole_run(tmp_path, monkeypatch, runs):
    refusals = 0
    for failing in itertools.count():
        out, calls = tmp_path / str(failing), itertools.count()
        runs["old"].write(out)

        def full(operation, calls=calls, failing=failing):
            def wrapped(*args, **kwargs):
                if next(calls) == failing:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                return operation(*args, **kwargs)

            return wrapped

        with monkeypatch.context() as patch:
            for name in ("replace", "link", "symlink", "mkdir"):
                patch.setattr(os, name, full(getattr(os, name)))
            try:
                runs["new"].write(out)
            except obstacle.InputError as error:
                assert "No space left" in str(error)
                refusals += 1
        assert shift_in(out) in (1.0, 2.0)
        if next(calls) <= failing:
            break
    assert refusals > 10


def test_a_file_that_cannot_be_finished_changes_nothing(tmp_path, runs):
    runs["old"].write(tmp_path)
    before, large = content(tmp_path), solution_on(unit_mesh("triangle", 200))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        with pytest.raises(obstacle.InputError, match="File too large"):
            large.write(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert content(tmp_path) == before


def test_a_file_system_without_links(tmp_path, monkeypatch, runs):
    def refuse(*args, **kwargs):
        raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    monkeypatch.setattr(os, "link", refuse)
    monkeypatch.setattr(os, "symlink", refuse)
    runs["old"].write(tmp_path)
    runs["partial"].write(tmp_path)
    assert (shift_in(tmp_path), shift_in(tmp_path / "last-converged")) == (3.0, 1.0)


def test_converged_results_outlast_any_number_of_partial_ones(tmp_path, runs):
    runs["old"].write(tmp_path)
    before = content(tmp_path)
    runs["partial"].write(tmp_path)
    runs["partial"].write(tmp_path)
    assert shift_in(tmp_path) == 3.0
    assert content(tmp_path / "last-converged") == before


@pytest.mark.parametrize("name", ["summary.json", "history.csv", "solution.vtu"])
def test_someone_elses_file_is_not_overwritten(tmp_path, runs, name):
    (tmp_path / name).write_text('{"format": 1}')
    with pytest.raises(obstacle.InputError, match=f"{name} is in the way"):
        runs["new"].write(tmp_path)
    assert content(tmp_path) == {name: b'{"format": 1}'}


def test_a_comparison_replaces_its_own_links_but_not_a_users(tmp_path):
    link, kept = tmp_path / "compare.png", tmp_path / "kept.png"
    link.symlink_to(Path(files.WORK, "current", link.name))  # as a killed first run leaves it
    comparison.check_replaceable(tmp_path)
    link.unlink()
    kept.write_bytes(PICTURE)
    link.symlink_to(kept)
    with pytest.raises(obstacle.InputError, match=r"compare\.png is in the way"):
        comparison.check_replaceable(tmp_path)


def test_someone_elses_files_are_not_removed(tmp_path, runs):
    runs["old"].write(tmp_path)
    (tmp_path / "solution-pieces").mkdir()
    for name in ("solution.png", "solution.pvtu", "solution-pieces/0.vtu"):
        (tmp_path / name).write_text("mine")
    shutil.copy(tmp_path / "solution.vtu", tmp_path / "keep.vtu")
    before = content(tmp_path)
    runs["new"].write(tmp_path)
    after = content(tmp_path)
    changed = {name for name in before if before[name] != after[name]}
    assert changed == RESULTS


def test_checking_a_folder_leaves_nothing(tmp_path):
    files.check_writable(tmp_path / "a" / "b")
    assert list(tmp_path.iterdir()) == []
    for hopeless in (tmp_path / "a" / ("x" * 300), Path(os.devnull, "out")):
        with pytest.raises(obstacle.InputError, match="cannot write to"):
            files.check_writable(hopeless)


@settings(derandomize=True, max_examples=200, database=None, deadline=None)
@given(
    st.text('=+-@ \t\r\n",;1e.aé', min_size=1) | st.floats(allow_nan=False, allow_infinity=False)
)
def test_a_csv_cell_keeps_its_value_and_is_never_a_formula(value):
    text = tables.csv_text(["a", "b"], [{"a": value}])
    _, (cell, missing) = csv.reader(io.StringIO(text, newline=""))
    assert cell.removeprefix("'") == str(value)
    assert missing == ""
    if isinstance(value, float) or cell.lstrip().startswith(tuple("=+-@")):
        assert float(cell) == float(value)
