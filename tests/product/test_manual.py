"""The examples in the manual run, and its links lead somewhere."""

import re
import shlex
import shutil
import subprocess
from contextlib import redirect_stdout
from pathlib import Path

import pytest

import fbhf_core
import obstacle
from obstacle.cli import main
from obstacle.problem import example_names

CHECKOUT = Path(__file__).resolve().parents[2]
PAGES = [*sorted(CHECKOUT.glob("*.md")), *sorted(CHECKOUT.glob("docs/*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S)
    return [code for language, code in found if language in languages]


def commands(page):
    """Each line that runs the product, as (ranks, arguments, file for the output)."""
    start = r"(?:\$ )?(?:\S*mpirun -n (\d+) )?(?:\S*obstacle|\S*python run\.py) "
    for code in blocks(page, "sh", "bash", "console", ""):
        for line in code.replace("\\\n", " ").splitlines():
            if match := re.match(start + r"([^>]*)(?:> *(\S+))?", line):
                yield int(match[1] or 1), shlex.split(match[2], comments=True), match[3]


@pytest.mark.parametrize(
    "name",
    ["README.md", "docs/commands.md", "docs/time.md", "docs/accuracy.md", "docs/tutorial.md"],
)
def test_commands(name, tmp_path, monkeypatch, mpirun):
    page = CHECKOUT / name
    monkeypatch.chdir(tmp_path)
    shutil.copytree(CHECKOUT / "meshes", "meshes")
    # A problem file that the page shows is the one that its commands go on to use.
    for shown in blocks(page, "toml")[:1]:
        for file in re.findall(r"(?<![\w/-])[\w-]+\.toml", page.read_text()):
            Path(file).write_text(shown)
    for drawing in blocks(page, "cpp"):
        Path(re.search(r"[\w-]+\.geo", page.read_text())[0]).write_text(drawing)
        try:
            import gmsh  # noqa: F401
        except OSError as error:
            pytest.skip(f"Gmsh needs a system library: {error}")
    assert list(commands(page))
    for ranks, arguments, output in commands(page):
        if ranks > 1:
            job = mpirun(2, CHECKOUT / "run.py", *arguments)
            assert job.returncode == 0, job.stderr
        else:
            with open(output or "output.txt", "w") as file, redirect_stdout(file):
                assert main(arguments) == 0, arguments
    exec("\n".join(blocks(page, "python")), {})


def test_the_reference_and_the_gallery_are_whole():
    for package, page in ((obstacle, "reference.md"), (fbhf_core, "reference-core.md")):
        listed = re.findall(r"^::: \w+\.(\w+)", (CHECKOUT / "docs" / page).read_text(), re.M)
        assert sorted(listed) == sorted(package.__all__)
    assert re.findall(r"^## `(.*)`", (CHECKOUT / "docs/gallery.md").read_text(), re.M) == list(
        example_names()
    )


def test_the_python_page_on_two_ranks(tmp_path, mpirun):
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(CHECKOUT / "docs/python.md", "python")))
    job = mpirun(2, "-m", "mpi4py", script, cwd=tmp_path)
    assert job.returncode == 0, job.stderr
    assert (tmp_path / "pressure.pdf").read_bytes().startswith(b"%PDF")


def test_the_page_of_own_forms_on_two_ranks(tmp_path, mpirun):
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(CHECKOUT / "docs/own-forms.md", "python")))
    job = mpirun(2, "-m", "mpi4py", script, cwd=tmp_path)
    assert job.returncode == 0, job.stderr


@pytest.mark.parametrize("name", ["README.md", "docs/installation.md"])
def test_the_shell_can_parse_what_is_not_run(name):
    code = "\n".join(blocks(CHECKOUT / name, "sh", "bash"))
    assert subprocess.run(["bash", "-n"], input=code, text=True).returncode == 0


def test_every_public_name_and_summary_key_is_documented(tmp_path):
    python = (CHECKOUT / "docs/python.md").read_text()
    members = [name for name in dir(obstacle.Solution) if not name.startswith("_")]
    for name in obstacle.__all__:
        assert getattr(obstacle, name).__name__ == name
    assert [name for name in (*obstacle.__all__, *members) if f"`{name}" not in python] == []

    solution = obstacle.solve(obstacle.load("volume", {"mesh.refine": 0, "mesh.degree": 2}))
    solution.write(tmp_path)
    page = (CHECKOUT / "docs/commands.md").read_text()
    assert [key for key in solution.summary if f"`{key}`" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.S)
    for file, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
