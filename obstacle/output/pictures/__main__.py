"""The child process that draws: MODE and JOB, a pickle that is there once its input closes."""

import os
import pickle
import sys
from pathlib import Path

from matplotlib import rc_context

from obstacle.output import NO_LATEX
from obstacle.output.folder import Results
from obstacle.output.pictures import accuracy, figures, in_time, renderers, scenes
from obstacle.output.pictures.error_map import error_map
from obstacle.output.pictures.geometry import Fields


@rc_context(NO_LATEX)
def main(mode: str, job: str) -> int:
    """The solution's picture takes as long as all the others, so a second process draws those."""
    figures.load_fonts()
    is_second = mode != "window" and os.fork() == 0
    if mode == "opengl" and not is_second:
        renderers.start_opengl()
    sys.stdin.buffer.read()
    if not os.path.exists(job):  # the caller has ended
        return 0
    results, names = pickle.loads(Path(job).read_bytes())
    if mode == "window":
        renderers.window(scenes.solution(Fields(results.grid)), figures.title(results.summary))
        return 0
    paths = [Path(job).with_name(name) for name in names]
    if mine := [path for path in paths if (path.stem != "solution") == is_second]:
        draw(results, mine, renderers.opengl if mode == "opengl" else renderers.plain)
    return 0 if is_second else int(os.wait()[1] != 0)


def draw(results: Results, paths: list[Path], renderer: renderers.Renderer) -> None:
    grid, summary, history, series = results
    fields = Fields(grid)
    for path in paths:
        if path.stem == "convergence":
            figure = figures.convergence(history, summary)
        elif path.stem == "history":
            figure = in_time.history(series or {}, summary)
        elif path.stem == "free-boundary":
            figure = in_time.free_boundary(series or {}, summary, fields.box[:, 0])
        elif path.stem == "error":
            figure = error_map(grid, fields, summary, renderer)
        elif path.stem == "meshes":
            figure = accuracy.meshes(summary)
        elif path.stem == "pressure":
            figure = figures.pressure(fields, summary, renderer)
        else:
            figure = figures.solution(fields, summary, renderer)
        path.write_bytes(figures.encode(figure, path.suffix[1:]))


if __name__ == "__main__":
    os._exit(main(*sys.argv[1:]))  # taking VTK down would add a tenth to the time
