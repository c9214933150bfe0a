"""Writing a solution into its folder, each rank its own piece."""

from __future__ import annotations

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from obstacle.errors import InputError
from obstacle.mesh.memory import peak_memory_mb
from obstacle.output import MARK, files, tables, vtk
from obstacle.output import folder as layout
from obstacle.output.free_boundary import FreeBoundary
from obstacle.output.functions import to_grid
from obstacle.output.series import Columns, series_text
from obstacle.output.states import States
from obstacle.parallel import on_root, together


def write_results(
    fields: dict[str, Any],
    record: dict[str, Any],
    history: list[dict[str, Any]],
    folder: Path,
    series: Columns | None = None,
    states: States | None = None,
) -> None:
    """Replace the results in `folder`, and bring the summary, `record`, up to date. Collective."""
    comm, started = fields["u"].function_space.mesh.comm, time.perf_counter()
    grid, converged = to_grid(fields), record["status"] == "converged"
    main, V = layout.solution_file(comm.size), fields["u"].function_space
    x = grid.points if len(grid.points) == fields["u"].x.array.size else None
    edge = FreeBoundary(V, x).on_root({name: fields[name].x.array for name in grid.fields})
    saved = [
        name for names in comm.allgather(list(states.stamps if states else ())) for name in names
    ]

    with ExitStack() as on_exit:

        def begin() -> Path:
            layout.check_replaceable(
                folder, [*layout.result_files(comm.size, series is not None), *saved]
            )
            with files.writing_to(folder):
                return on_exit.enter_context(files.staging(folder.absolute()))

        stage = on_root(comm, begin)
        try:
            on_root(comm, lambda: layout.check_replaceable(folder, [layout.FREE_BOUNDARY]))
        except InputError:
            note = f"{layout.FREE_BOUNDARY} is not written, since someone's file has that name"
            edge, record["notes"] = None, list(dict.fromkeys([*record["notes"], note]))
        # Some readers fail on an empty piece.
        filled = [rank for rank, cells in enumerate(comm.allgather(len(grid.cells))) if cells]
        with together(comm), files.writing_to(folder):
            if comm.size == 1:
                vtk.write_vtu(stage / main, grid)
            elif comm.rank in filled:
                (stage / layout.PIECES).mkdir(exist_ok=True)
                vtk.write_vtu(stage / layout.piece_file(comm.rank), grid)
            if edge is not None:
                vtk.write_vtp(stage / layout.FREE_BOUNDARY, edge.points, edge.cells, edge.fields)
            if states is not None:
                states.copy_to(stage)

        elapsed = comm.bcast(time.perf_counter() - started)
        summary = _completed(record, main, elapsed, peak_memory_mb(comm))
        texts = {
            layout.SUMMARY: tables.json_text(summary),
            layout.HISTORY: tables.csv_text(list(layout.HISTORY_COLUMNS), history),
        }
        if comm.size > 1:
            texts[main] = vtk.pvtu_text(grid, [str(layout.piece_file(r)) for r in filled])
        with together(comm), files.writing_to(folder):
            if comm.rank == 0:
                if series is not None and states is not None:
                    texts[layout.SERIES] = series_text(series)
                    texts[layout.COLLECTION] = vtk.pvd_text(states.frames)
                for name, text in texts.items():
                    (stage / name).write_bytes(text.encode())
                files.switch(folder, _retire(folder, stage, converged), layout.SUMMARY)
                on_exit.close()
    record.update(summary)


def _completed(summary: dict[str, Any], main: Path, write: float, memory: float) -> dict[str, Any]:
    seconds = dict(summary["seconds"])
    total = seconds.pop("total") - seconds.get("write", 0.0)
    return {
        "format": layout.FORMAT,
        "written_by": MARK,
        **summary,
        "seconds": {**seconds, "write": write, "total": total + write},
        "peak_memory_mb": max(memory, summary["peak_memory_mb"]),
        "solution_file": str(main),
    }


def _retire(folder: Path, stage: Path, converged: bool) -> list[Path]:
    """The files that the new results end. A partial result only moves converged ones aside."""
    earlier, kept = layout.our_files(folder), layout.our_files(folder, layout.KEPT)
    if converged:
        return earlier + kept
    try:
        worth_keeping = layout.read_summary(folder)["status"] == "converged"
    except InputError:
        worth_keeping = layout.SUMMARY in earlier  # from a newer version, so we cannot tell
    if not worth_keeping:
        return earlier
    layout.check_replaceable(folder, [layout.KEPT / name for name in earlier])
    for name in earlier:
        files.duplicate(folder / name, stage / layout.KEPT / name)
    return earlier + kept
