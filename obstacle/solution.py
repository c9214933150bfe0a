"""What a solve returns, and the way back to it from a folder of results."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from obstacle.backend import MPI, dolfinx


@dataclass(kw_only=True, eq=False, repr=False)
class Solution:
    """The membrane, its contact set and the record of the solve."""

    u: dolfinx.fem.Function
    contact: dolfinx.fem.Function
    pressure: dolfinx.fem.Function
    lower: dolfinx.fem.Function | None
    upper: dolfinx.fem.Function | None
    summary: dict[str, Any]
    history: list[dict[str, Any]]

    @property
    def comm(self) -> MPI.Comm:
        return self.u.function_space.mesh.comm

    @property
    def status(self) -> str:
        return self.summary["status"]
