"""The manual's examples run and give the right values, and so does the paper's benchmark."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize

import fbhf_core as fc

CHECKOUT = Path(__file__).resolve().parents[2]


def page(name):
    return (CHECKOUT / "docs" / name).read_text(encoding="utf-8")


def run_examples(name):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page(name), re.DOTALL):
        exec(code, names)
    return names


def test_the_library_page():
    names = run_examples("fbhf-core.md")
    A, b, D = names["A"], names["b"], names["D"]
    wanted = minimize(
        lambda x: np.sum((A @ x - b) ** 2) / 2,
        np.zeros(10),
        method="SLSQP",
        tol=1e-13,
        bounds=[(0, 1)] * 10,
        constraints=LinearConstraint(D, ub=0),
    )
    assert wanted.x.max() > 0.01
    assert_allclose(names["result"].answer, wanted.x, atol=1e-6)
    assert_allclose((np.eye(2) + names["turn"]) @ names["fast"].answer, 1, atol=1e-7)
    assert names["fast"].steps <= 3


def test_the_applications_page():
    names = run_examples("fbhf-applications.md")
    assert_allclose(names["fit"].answer, names["truth"], atol=1e-5)
    assert_allclose(names["agreed"].answer, 4, atol=1e-6)
    assert_allclose(names["nearest"].answer, [0.6, 0.8], atol=1e-6)


def test_every_public_name_is_in_the_manual():
    text = page("fbhf-core.md") + page("fbhf-applications.md")
    names = fc.__all__ + fc.applications.__all__ + fc.checks.__all__ + fc.prox.__all__
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []


def test_the_benchmarks_methods_agree_with_each_other_and_with_scipy(environment):
    command = [sys.executable, CHECKOUT / "benchmarks" / "paper_tables.py", "--size", "4"]
    command += ["--shares", "0.6", "--repeats", "1", "--draws", "1"]
    output = subprocess.check_output(command, env=environment, text=True, timeout=300)
    *tables, overhead = output.strip().split("\n\n")
    assert len(tables) == 3
    assert "the driver adds" in overhead
    assert "SLSQP" in tables[2]
    for table in tables:
        rows = [row for row in table.splitlines()[2:] if not row.startswith("FBHF 4.")]
        objectives = [float(row.split()[-2]) for row in rows]
        assert len(objectives) >= 5
        assert objectives == pytest.approx([objectives[0]] * len(rows), abs=1e-4)
