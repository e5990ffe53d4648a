"""The notebooks run, draw their pictures, and bear out what their text says.

The first runs in a Jupyter kernel. The rest run in this process, which has already imported JAX.
"""

import ast
import contextlib
import importlib.util
import json
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

# Run after each notebook's last cell.
CLAIMS = {
    "1-first-decision": """
worst = jnp.sort(posterior.draws["mean"])[: posterior.size // 10]
assert abs(9 * jnp.exp(-result.x / worst).mean() - 5) < 0.05  # The exact slope is zero.
assert result.x < plug_in
""",
    "2-market": """
assert abs(comparison.results[3].x - 20.969) < 0.3  # The exact price for CVaR(0.7).
assert comparison.mean_change[1].high < 0 and comparison.tail_change[1].high < 0
assert all(change.low > 0 for change in comparison.mean_change[2:])
assert all(change.high < 0 for change in comparison.tail_change[2:])
assert [*true_costs.values()][0] > -1 and [*true_costs.values()][3] < -7
""",
    "3-your-own-simulator": """
assert not report.ok and switched.switched and not smooth.switched
assert all(abs(result.x - best) < 4 * result.error < best / 4 for result in (switched, smooth))
""",
    "4-optax-and-batches": """
worst = np.sort(gammas)[-len(gammas) // 5 :] / data_sets[0].sum()
assert abs(9 * np.exp(-paths[0, -1] * worst).mean() - 5) < 0.25  # The exact slope is zero.
assert kept["plug-in"] < 0.7 and kept["CVaR(0.9)"] > 0.8
""",
    "5-portfolio": """
assert set(weights["plug-in"].nlargest(4).index) == set(past.mean().nlargest(4).index)
assert (weights["CVaR(0.95)"] > 0.01).sum() > (weights["plug-in"] > 0.01).sum() == 4
tails = weights.apply(lambda w: float(bx.CVaR(0.95)(-posterior.draws @ w.to_numpy())))
assert tails["CVaR(0.95)"] < tails["plug-in"] < tails["equal"]
""",
    "6-clinic": """
assert result.x % 1 == 0 and result.limits["wait"].value <= 20 < one_fewer.low
assert nurses[0] >= result.x >= nurses[-1] and nurses[0] > nurses[-1] and plug_in.x < result.x
""",
    "7-is-more-data-worth-it": """
assert 0 < saved.value[0] < saved.value[1] < saved.value[2] < information.total.high
exact = (1 + len(sales) + len(new_sales)) / (20 + sales.sum() + new_sales.sum())
assert abs(later.mean().draws[0] / exact - 1) < 0.01 and revised.x > result.x and change.high < 0
""",
    "8-a-roster-in-simpy": """
assert (late.low < 0).all() and (result.limits["late"].low < 0).all()
assert sum(wages[name] * result.x[name] for name in shifts) < 0.8 * 1590  # The start's.
""",
}


def stem_of(path):
    return path.stem


def cells_of(path):
    return json.loads(path.read_text(encoding="utf-8"))["cells"]


def run_cell(source, names):
    """Run a cell, and print its last expression as a kernel would."""
    statements = ast.parse(source).body
    exec(compile(ast.Module(statements[:-1], []), "<cell>", "exec"), names)
    exec(compile(ast.Interactive(statements[-1:]), "<cell>", "single"), names)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=stem_of)
def test_is_stored_without_outputs(path):
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells_of(path))


def test_first_runs_in_a_kernel(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND", raising=False)  # The kernel then draws inline.
    notebook = nbformat.read(NOTEBOOKS[0], as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[NOTEBOOKS[0].stem]))
    nbclient.execute(notebook, cwd=tmp_path, timeout=900, startup_timeout=300)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    errors = "".join(output.text for output in outputs if output.get("name") == "stderr")
    assert "UserWarning" not in errors and "RuntimeWarning" not in errors, errors
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS[1:], ids=stem_of)
def test_runs(path, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib").use("Agg")
    pyplot = importlib.import_module("matplotlib.pyplot")
    if path.stem == "5-portfolio" and not importlib.util.find_spec("skfolio"):
        pytest.skip("skfolio is not installed")
    monkeypatch.chdir(tmp_path)
    pyplot.close("all")

    names, pictures = {"__name__": "__main__"}, 0
    for cell in cells_of(path):
        if cell["cell_type"] != "code":
            continue
        # In a cell without this tag, pytest's settings make a warning an error.
        warns = "warns" in cell["metadata"].get("tags", [])
        with pytest.warns(UserWarning) if warns else contextlib.nullcontext():
            run_cell("".join(cell["source"]), names)
        for number in pyplot.get_fignums():
            pyplot.figure(number).draw_without_rendering()
            pyplot.close(number)
            pictures += 1
    exec(CLAIMS[path.stem], names)
    assert pictures
