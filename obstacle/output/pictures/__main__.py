"""The child process that draws: MODE and the files as arguments, pickled results as input."""

import pickle
import sys
from pathlib import Path

from matplotlib import rc_context

from obstacle.output import NO_LATEX
from obstacle.output.pictures import accuracy, figures, in_time, renderers, scenes
from obstacle.output.pictures.geometry import Fields


@rc_context(NO_LATEX)
def main(mode: str, *targets: str) -> None:
    grid, summary, history, series = pickle.load(sys.stdin.buffer)
    fields = Fields(grid)
    if mode == "window":
        renderers.window(scenes.solution(fields), figures.title(summary))
    renderer = renderers.opengl if mode == "opengl" else renderers.plain
    for path in map(Path, targets):
        if path.stem == "convergence":
            figure = figures.convergence(history, summary)
        elif path.stem == "history":
            figure = in_time.history(series, summary)
        elif path.stem == "free-boundary":
            figure = in_time.free_boundary(series, summary, fields.box[:, 0])
        elif path.stem == "error":
            figure = accuracy.error_map(grid, fields, summary, renderer)
        elif path.stem == "meshes":
            figure = accuracy.meshes(summary)
        elif path.stem == "pressure":
            figure = figures.pressure(fields, summary, renderer)
        else:
            figure = figures.solution(fields, summary, renderer)
        path.write_bytes(figures.encode(figure, path.suffix[1:]))


if __name__ == "__main__":
    main(*sys.argv[1:])
