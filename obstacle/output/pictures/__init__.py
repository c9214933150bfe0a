"""Pictures of results. A child process draws them, because VTK crashes where OpenGL is missing."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Self

from obstacle.errors import InputError
from obstacle.isolation import child_environment
from obstacle.output import files
from obstacle.output import folder as layout

_OPENGL = (
    "libegl1 and libgl1-mesa-dri (Debian, Ubuntu) or mesa-libEGL and mesa-dri-drivers (Fedora)"
)
# The process is short-lived, and collecting garbage would only search the libraries as they load.
_START = f"import gc, runpy; gc.disable(); runpy.run_module({__name__!r}, run_name='__main__')"
_FORMATS = (".png", ".pdf", ".svg")


class Painter:
    """A child process for one set of pictures. It starts at once and loads its libraries, which
    takes as long as a small solve, while the caller gets the results."""

    def __init__(self, mode: str = "opengl") -> None:
        with files.writing_to(Path(tempfile.gettempdir())):
            self._scratch = tempfile.TemporaryDirectory()
        self._job, self._log = Path(self._scratch.name, "job"), Path(self._scratch.name, "log")
        with self._log.open("wb") as log:
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, mode, self._job],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=log,
                env=child_environment(),
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._child.kill()
        self._child.communicate()
        self._scratch.cleanup()

    def paint(self, results: layout.Results, names: Sequence[str]) -> list[bytes] | str:
        """The files' contents, or why the child failed."""
        # The job is a file, and closing the pipe is the signal. A caller who loaded PETSc first
        # would abort on writing to a child that has died.
        with files.writing_to(self._job.parent), self._job.open("wb") as job:
            pickle.dump((results, names), job)
        self._child.communicate()
        if (status := self._child.returncode) == 0:
            return [self._job.with_name(name).read_bytes() for name in names]
        lines = self._log.read_text(errors="replace").strip().splitlines()
        return lines[-1] if lines and status > 0 else f"it crashed, status {status}"


def draw_folder(folder: Path, painter: Painter | None = None) -> tuple[list[Path], str | None]:
    """Draw every picture of the results in `folder`; returns the files, and a note for the user."""
    layout.read_summary(folder)
    layout.check_replaceable(folder, layout.PICTURES.values())
    # Under the lock no other run can replace the results that are being drawn.
    with files.writing_to(folder), files.locked(folder):
        pictures = _pictures(results := layout.read_results(folder))
        layout.check_replaceable(folder, pictures.values())
        images, note = _render(results, list(pictures), ".png", painter)
        files.drop_drafts(folder, pictures.values())
        paths = [folder / name for name in pictures.values()]
        for path, image in zip(paths, images, strict=True):
            files.write_atomic(path, image)
    return paths, note


def save(results: layout.Results, kind: str, path: Path) -> str | None:
    """Draw one picture into `path`; returns a note for the user, if there is one."""
    if kind not in (pictures := _pictures(results)):
        raise InputError(f"there is no picture {kind!r}; choose from {', '.join(pictures)}")
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"the name of a picture must end in {', '.join(_FORMATS)}: {path}")
    files.check_writable(path.parent)
    (image,), note = _render(results, [kind], path.suffix.lower())
    path.parent.mkdir(parents=True, exist_ok=True)
    files.write_atomic(path, image)
    return note


def show(results: layout.Results) -> None:
    """Open the solution in a window, and wait until it is closed."""
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        raise InputError("there is no screen to open a window on: DISPLAY is not set")
    with Painter("window") as painter:
        failure = painter.paint(results, [])
    if failure:
        raise InputError(f"cannot open a window ({failure}); it needs a screen and {_OPENGL}")


def _pictures(results: layout.Results) -> dict[str, Path]:
    kinds = [] if results.series is None else ["history"]
    if kinds and results.grid.tdim == 1:
        kinds.append("free-boundary")
    kinds += ["error"] * ("error" in results.grid.cell_fields)
    kinds += ["meshes"] * ("meshes" in results.summary)
    further = layout.TIME_PICTURES | layout.ACCURACY_PICTURES
    return layout.PICTURES | {kind: further[kind] for kind in kinds}


def _render(
    results: layout.Results, kinds: Sequence[str], suffix: str, painter: Painter | None = None
) -> tuple[list[bytes], str | None]:
    names = [kind + suffix for kind in kinds]
    with nullcontext(painter) if painter else Painter() as first:
        if isinstance(images := first.paint(results, names), list):
            return images, None
    with Painter("plain") as second:
        if isinstance(images := second.paint(results, names), str):
            raise InputError(
                f"cannot draw pictures ({images}); they need the Python packages pyvista and"
                " matplotlib. Install those, then run: obstacle plot DIR"
            )
    return (
        images,
        f"OpenGL did not start, so the 3D view is plainer. To mend it, install {_OPENGL}.",
    )
