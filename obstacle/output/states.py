"""The saved states of a run with time. They go to disk as they come, so memory does not grow."""

from __future__ import annotations

import shutil
import tempfile
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from obstacle.backend import MPI
from obstacle.errors import InputError
from obstacle.output import files, vtk
from obstacle.output import folder as layout
from obstacle.output.functions import to_grid
from obstacle.output.series import Series, series_text
from obstacle.parallel import on_root, together


@dataclass(eq=False)
class States:
    """Paths are relative to `root`. Each file is in the `stamps` of one rank."""

    root: Path
    frames: list[tuple[float, str]] = field(default_factory=list)
    stamps: dict[Path, int] = field(default_factory=dict)  # when each file was written

    @classmethod
    def stored(cls, folder: Path) -> States:
        names = [name for name in layout.our_files(folder) if name.parent == layout.STATES]
        try:
            states = cls(folder.absolute(), vtk.read_pvd(folder / layout.COLLECTION))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {folder / layout.COLLECTION}: {error}") from error
        for name in names:
            states.note(name)
        return states

    def note(self, name: Path) -> None:
        self.stamps[name] = (self.root / name).stat().st_mtime_ns

    def copy_to(self, folder: Path) -> None:
        for name, stamp in self.stamps.items():
            if not (path := self.root / name).exists() or path.stat().st_mtime_ns != stamp:
                raise InputError(f"the saved state {path} has been changed or removed since")
            files.duplicate(path, folder / name)


class Recorder:
    """Its files lie in a subfolder of `parent`, where they can be played during the run.

    Without a parent they lie in a temporary folder, which goes when its solution does.
    """

    def __init__(self, comm: MPI.Comm, parent: Path | None = None) -> None:
        self._comm, self._parent, self.series = comm, parent, Series()
        self.states: States | None = None
        self._next_index = 0.0

    def save(self, moment: float, fields: dict[str, Any]) -> None:
        """A time that has been saved is not saved again."""
        states = self.states = self.states or self._open()
        if states.frames and states.frames[-1][0] == moment:
            return
        comm, grid, number = self._comm, to_grid(fields), len(states.frames)
        filled = [rank for rank, cells in enumerate(comm.allgather(len(grid.cells))) if cells]
        main = layout.state_file(number, comm.size)
        states.frames.append((moment, main.as_posix()))
        with together(comm), files.writing_to(states.root):
            if comm.rank in filled:
                name = main if comm.size == 1 else layout.state_piece(number, comm.rank)
                vtk.write_vtu(states.root / name, grid)
                states.note(name)
            if comm.size > 1 and comm.rank == 0:
                pieces = [layout.state_piece(number, rank).name for rank in filled]
                (states.root / main).write_text(vtk.pvtu_text(grid, pieces))
                states.note(main)
        on_root(comm, self._keep_up)

    def write_index(self) -> None:
        if self.states is not None and self._parent is not None and self._comm.rank == 0:
            root = self.states.root
            # The series goes first, so that a kill in between leaves no state without its row.
            files.write_atomic(root / layout.SERIES, series_text(self.series.columns))
            files.write_atomic(root / layout.COLLECTION, vtk.pvd_text(self.states.frames))

    def _keep_up(self) -> None:
        """In at most a twentieth of the time, once that counts."""
        if (started := time.monotonic()) >= self._next_index or len(self.series) < 50:
            self.write_index()
            self._next_index = started + 20 * (time.monotonic() - started)

    def _open(self) -> States:
        if self._parent is not None:
            return States(on_root(self._comm, self._new_folder))
        with together(self._comm), files.writing_to(Path(tempfile.gettempdir())):
            states = States(Path(tempfile.mkdtemp(prefix="obstacle-")))
            weakref.finalize(states, shutil.rmtree, states.root, ignore_errors=True)
            (states.root / layout.STATES).mkdir()
        return states

    def _new_folder(self) -> Path:
        """Another run's is left alone: it may still be running, or hold all that is left of it."""
        assert self._parent is not None
        with files.writing_to(self._parent):
            for number in count(1):
                root = self._parent / (layout.UNFINISHED + f"-{number}" * (number > 1))
                with suppress(FileExistsError):
                    root.mkdir(parents=True)
                    break
            (root / layout.STATES).mkdir()
        return root


@contextmanager
def recording(comm: MPI.Comm, folder: Path) -> Iterator[Recorder]:
    """For a run whose results the block writes to `folder`. If it fails, its states stay."""
    recorder, is_new = Recorder(comm, folder), not folder.exists()

    def discard() -> None:
        if recorder.states is not None and comm.rank == 0:
            shutil.rmtree(recorder.states.root, ignore_errors=True)
            with suppress(OSError):  # it holds results
                if is_new:
                    folder.rmdir()

    try:
        yield recorder
    except BaseException as error:
        if recorder.states is None or len(recorder.states.frames) < 2:
            discard()
            raise
        with suppress(InputError):
            recorder.write_index()
        if isinstance(error, InputError):
            played = recorder.states.root / layout.COLLECTION
            raise InputError(f"{error}. The states saved until then are in {played}") from None
        raise
    discard()
