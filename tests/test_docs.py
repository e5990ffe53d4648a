"""The code in docstrings, the README and the manual runs, and the links lead somewhere.

A page's Python blocks run in order in an empty folder. A block that cannot run here is only
parsed, if the line before it is `<!-- not run: the reason -->`.
"""

import ast
import doctest
import importlib
import json
import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest

import brojax as bx

ROOT = Path(__file__).parents[1]
README, PAGES = ROOT / "README.md", sorted((ROOT / "docs").rglob("*.md"))
SOURCES = sorted((ROOT / "brojax").rglob("*.py"))
BLOCK = re.compile(r"^( *<!-- not run: .+? -->\s*?\n)?( *)```(\w*)\n(.*?)^\2```", re.M | re.S)
NAMES = {"bx": bx, "jax": jax, "jnp": jnp, "np": np, "dist": dist, "optax": optax}
EXTRAS = "matplotlib", "nbclient", "numba", "skfolio"
FILES = {"data-files.md": {"trades.csv": "side,price\nbuy,10.5\nsell,11\n"}}


def name_of(path):
    return path.relative_to(ROOT).as_posix()


def script_of(page):
    """The page with all but its runnable Python blanked, so that tracebacks give its lines."""
    text, script = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        if block[3] == "python":
            code = textwrap.dedent(block[4])
            ast.parse(code, page.name)
            if not block[1]:
                script += "\n" * (text.count("\n", 0, block.start(4)) - script.count("\n")) + code
    return script


def prose_of(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    return BLOCK.sub("", text)


def anchors_of(page):
    anchors = set()
    for heading in re.findall(r"^#+ (.+)", prose_of(page), re.M):
        anchor = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        anchors.add(f"{anchor}-1" if anchor in anchors else anchor)
    return anchors


@pytest.mark.parametrize("source", [s for s in SOURCES if b">>> " in s.read_bytes()], ids=name_of)
def test_docstring_examples(source, key):
    module = importlib.import_module(name_of(source).removesuffix(".py").replace("/", "."))
    outcome = doctest.testmod(module, globs=NAMES | {"key": key}, verbose=False)
    assert outcome.attempted and not outcome.failed


def test_readme_runs_as_one_script_on_the_base_install(tmp_path):
    script = script_of(README)
    assert script
    (tmp_path / "readme.py").write_text(script, encoding="utf-8")
    start = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({EXTRAS})); "
        f"sys.path.append({str(ROOT)!r}); runpy.run_path('readme.py', run_name='__main__')"
    )
    command = [sys.executable, "-X", "utf8", "-W", "error::UserWarning", "-c", start]
    done = subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE, check=True, timeout=900)

    # The three examples find the order that the README quotes, each in its own way.
    solved, *_, chained, batched = done.stdout.decode().splitlines()[1:]
    orders = solved.split()[1], chained, re.findall(r"[\d.]+", batched)[2]
    quoted = re.search(r"^  x  ([\d.]+)", README.read_text(encoding="utf-8"), re.M)[1]
    assert list(map(float, orders)) == pytest.approx([float(quoted)] * 3, abs=0.25)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_page_runs(page, tmp_path, monkeypatch):
    script = script_of(page)
    if re.search(r"import .*plot", script):
        pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(jax.distributed, "initialize")  # A page must not look for a cluster.
    for name, content in FILES.get(page.name, {}).items():
        Path(name).write_text(content)
    settings = dict(jax.config.values)
    try:
        exec(compile(script, page, "exec"), {"__name__": "__main__"})
    finally:
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")
    assert settings.items() <= jax.config.values.items()


@pytest.mark.parametrize(
    "page", [README, *PAGES, *sorted((ROOT / "notebooks").glob("*.ipynb"))], ids=name_of
)
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", prose_of(page))
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link


def test_readme_links_every_page():
    linked = set(re.findall(r"\]\((docs/[^)#]+)", README.read_text(encoding="utf-8")))
    assert set(map(name_of, PAGES)) <= linked


def test_api_reference_is_current():
    pytest.importorskip("matplotlib")
    render = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["render"]
    written = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert written == render(), "Run: python docs/make_api.py"
