"""The example problems that come with the package."""

from __future__ import annotations

from pathlib import Path

from obstacle.errors import InputError
from obstacle.problem.values import match, shown, suggestion

FOLDER = Path(__file__).parent / "examples"
# A table named with this prefix is one of ours, so a printed example works wherever it is saved.
TABLE_PREFIX = "example:"


def example_names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.toml"))


def example_path(name: str) -> Path:
    names = example_names()
    if (found := match(name, names)) is None:
        raise InputError(f"there is no example {shown(name)}; {suggestion(name, names)}")
    return FOLDER / f"{found}.toml"


def example_text(name: str) -> str:
    return example_path(name).read_text(encoding="utf-8")


def example_title(name: str) -> str:
    """The example's first comment line."""
    return example_text(name).partition("\n")[0].lstrip("# ")


def example_table(source: str) -> Path:
    tables = {TABLE_PREFIX + path.name: path for path in FOLDER.iterdir() if path.suffix != ".toml"}
    if source not in tables:
        raise InputError(f"there is no table {shown(source)}; {suggestion(source, tables)}")
    return tables[source]
