"""Pictures of results. A child process draws them, because VTK crashes where OpenGL is missing."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from obstacle.errors import InputError
from obstacle.isolation import child_environment
from obstacle.output import files
from obstacle.output import folder as layout

_OPENGL = (
    "libegl1 and libgl1-mesa-dri (Debian, Ubuntu) or mesa-libEGL and mesa-dri-drivers (Fedora)"
)
_FORMATS = (".png", ".pdf", ".svg")


def draw_folder(folder: Path) -> tuple[list[Path], str | None]:
    """Draw every picture of the results in `folder`; returns the files, and a note for the user."""
    layout.read_summary(folder)
    layout.check_replaceable(folder, layout.PICTURES.values())
    # Under the lock no other run can replace the results that are being drawn.
    with files.writing_to(folder), files.locked(folder):
        pictures = _pictures(results := layout.read_results(folder))
        layout.check_replaceable(folder, pictures.values())
        images, note = _render(results, list(pictures), ".png")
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
    if failure := _child(results, "window"):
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
    results: layout.Results, kinds: Sequence[str], suffix: str
) -> tuple[list[bytes], str | None]:
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch, kind + suffix) for kind in kinds]
        note = None
        if _child(results, "opengl", *paths):
            if failure := _child(results, "plain", *paths):
                raise InputError(
                    f"cannot draw pictures ({failure}); they need the Python packages pyvista and"
                    " matplotlib. Install those, then run: obstacle plot DIR"
                )
            note = (
                f"OpenGL did not start, so the 3D view is plainer. To mend it, install {_OPENGL}."
            )
        return [path.read_bytes() for path in paths], note


def _child(results: layout.Results, mode: str, *paths: Path) -> str | None:
    """Run this package's `__main__`; returns why it failed, or None."""
    # A file, not a pipe: a caller who loaded PETSc first aborts on SIGPIPE if the child dies.
    with files.writing_to(Path(tempfile.gettempdir())), tempfile.TemporaryFile() as source:
        pickle.dump(results, source)
        source.seek(0)
        done = subprocess.run(
            [sys.executable, "-P", "-m", __name__, mode, *paths],
            stdin=source,
            capture_output=True,
            env=child_environment(),
        )
    if done.returncode == 0:
        return None
    lines = done.stderr.decode(errors="replace").strip().splitlines()
    return lines[-1] if lines and done.returncode > 0 else f"it crashed, status {done.returncode}"
