"""The child process that draws: MODE and the files as arguments, pickled results as input."""

import pickle
import sys
from pathlib import Path

from matplotlib import rc_context

from obstacle.output import NO_LATEX
from obstacle.output.pictures import figures, renderers, scenes
from obstacle.output.pictures.geometry import Fields


@rc_context(NO_LATEX)
def main(mode: str, *targets: str) -> None:
    grid, summary, history = pickle.load(sys.stdin.buffer)
    fields = Fields(grid)
    if mode == "window":
        renderers.window(scenes.solution(fields), figures.title(summary))
    renderer = renderers.opengl if mode == "opengl" else renderers.plain
    for path in map(Path, targets):
        if path.stem == "convergence":
            figure = figures.convergence(history, summary)
        elif path.stem == "pressure":
            figure = figures.pressure(fields, summary, renderer)
        else:
            figure = figures.solution(fields, summary, renderer)
        path.write_bytes(figures.encode(figure, path.suffix[1:]))


if __name__ == "__main__":
    main(*sys.argv[1:])
