"""The plot of an adaptive run's bound against its unknowns."""

import pytest

from obstacle.output.pictures.accuracy import meshes


@pytest.mark.parametrize("unknowns", [[225], [225, 279], [225, 2713], [110, 9000], [225, 10**7]])
def test_each_axis_has_numbers_enough_to_be_read(unknowns):
    rows = [{"unknowns": count, "bound": count**-0.5} for count in unknowns]
    problem = {"accuracy": {"target": 1.1 * rows[-1]["bound"]}}
    summary = {"name": "l", "status": "converged", "unknowns": unknowns[-1], "meshes": rows}
    figure = meshes(summary | {"problem": problem})
    figure.draw_without_rendering()
    for axis in (figure.axes[0].xaxis, figure.axes[0].yaxis):
        low, high = axis.get_view_interval()
        ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
        labels = [tick.label1.get_text() for tick in ticks if low <= tick.get_loc() <= high]
        assert 2 <= len(set(labels) - {""}) <= 10
