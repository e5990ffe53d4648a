"""Write reference/api.md from the docstrings. Run `python docs/make_api.py`."""

import inspect
import re
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import brojax as bx
from brojax import plots, problems, tables, typing

PAGE = Path(__file__).parent / "reference" / "api.md"

# Each heading, with its package and its names. Together they must be all of the public names.
SECTIONS = {
    "Posteriors": (bx, "nuts variational best_fit Posterior"),
    "Risks": (bx, "Mean MeanVariance VaR CVaR WorstCase Outcomes Regret Risk"),
    "Constraints": (bx, "Box Simplex Linear Ball Limit"),
    "Solving": (bx, "minimize minimize_each Decisions Schedule"),
    "Judging decisions": (
        bx,
        "evaluate evaluate_gradient expected_costs true_cost_interval compare Comparison",
    ),
    "The value of information": (bx, "value_of_information value_of_data"),
    "Results": (bx, "Result Status Estimate SimulationError save load"),
    "Simulators and gradients": (bx, "External Differences LikelihoodRatio check_gradient"),
    "Your own loops and batches": (
        bx,
        "nested_value_and_grad risk_gradient project autostep fixed_sample batch",
    ),
    "Plots": (plots, "path risk_curve spread tradeoff data_worth input_worth"),
    "Data files": (tables, "read_table Table DataError"),
    "Problems": (
        problems,
        "Problem backtest Backtest order_ahead Orders backtest_ahead OrdersBacktest",
    ),
}
# The methods and properties that users are promised. All others are internal.
MEMBERS = {
    "Posterior": "update size sample mean diagnostics",
    "Risk": "reduce",
    "Schedule": "simulations",
    "Result": "warnings",
    "Status": "message",
    "Table": "columns numeric_columns numbers choices",
    "Problem": "infer best_fit",
    "Backtest": "cost worst exceeded change",
    "Orders": "items faults rows to_pandas save plot lines",
    "OrdersBacktest": "realised mismatch covered broken item scores",
}
# Classes that are shown without a constructor.
NOT_BUILT_BY_USERS = {
    "Backtest",
    "Comparison",
    "DataError",
    "Decisions",
    "Estimate",
    "Orders",
    "OrdersBacktest",
    "Result",
    "Risk",
    "SimulationError",
    "Status",
    "Table",
}
INTRODUCTION = """\
# API reference

Made from the docstrings by `python docs/make_api.py`. A name that is not in the manual is internal,
and may change. The examples assume:

```python
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax

import brojax as bx

key = jax.random.key(0)
```"""


def signature(name: str, item: Callable[..., Any]) -> str:
    """A call with its defaults, and without types, which print differently in each version."""
    parts: list[str] = []
    for parameter in inspect.signature(item).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(p[0] == "*" for p in parts):
            parts.append("*")
        text = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if (default := parameter.default) is not parameter.empty:
            text += "=" + getattr(default, "__name__", repr(default)).replace("<factory>", "...")
        if text != "self":
            parts.append(text)
    return f"{name}({', '.join(parts)})"


def markdown(item: object) -> str:
    """A docstring, with its fields as lists and its examples as code."""
    blocks = []
    for block in inspect.cleandoc(item.__doc__ or "").split("\n\n"):
        heading, _, body = block.partition("\n")
        if block.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif heading in ("Args:", "Attributes:", "Raises:"):
            fields = re.sub(r"\n +", " ", textwrap.dedent(body))
            listed = re.sub(r"^([\w*]+(?:, \w+)*):", r"- `\1`:", fields, flags=re.MULTILINE)
            block = f"{heading.replace('Args', 'Arguments')}\n\n{listed}"
        blocks.append(block)
    return "\n\n".join(blocks)


def entry(title: str, item: Callable[..., Any]) -> list[str]:
    """The blocks for one public name, with a class's promised methods and properties."""
    blocks = [f"### {title}"]
    if item.__name__ not in NOT_BUILT_BY_USERS:
        call = textwrap.fill(signature(title, item), 96, subsequent_indent="    ")
        blocks.append(f"```text\n{call}\n```")
    blocks.append(markdown(item))
    if item is bx.Status:
        blocks.append("[Results and warnings](results.md#statuses) lists them.")
    for name in MEMBERS.get(item.__name__, "").split():
        member = inspect.getattr_static(item, name)
        shown = signature(name, member) if inspect.isfunction(member) else name
        blocks.append(f"**`.{shown}`** {markdown(member)}")
    return blocks


def check_sections() -> None:
    """Raise unless the sections list exactly the public names."""
    listed = {(package, name) for package, names in SECTIONS.values() for name in names.split()}
    public = {(package, name) for package, _ in SECTIONS.values() for name in package.__all__}
    if differing := sorted(name for _, name in listed ^ public):
        raise ValueError(f"SECTIONS and __all__ differ in {differing}.")


def render() -> str:
    """The whole page."""
    check_sections()
    index, blocks, anchors = [], [], set()
    for heading, (package, names) in SECTIONS.items():
        prefix = "bx" if package is bx else package.__name__
        blocks.append(f"## {heading}")
        links = []
        for name in names.split():
            anchor = f"{prefix}{name}".replace(".", "").lower()
            if anchor in anchors:  # As for `backtest` and `Backtest`.
                anchor += "-1"
            anchors.add(anchor)
            links.append(f"[`{name}`](#{anchor})")
            blocks += entry(f"{prefix}.{name}", getattr(package, name))
        index.append(f"- {heading}: {', '.join(links)}")
    aliases = ", ".join(f"`{name}`" for name in typing.__all__)
    blocks += ["## Types", f"To annotate your own code, `brojax.typing` has {aliases}."]
    return "\n\n".join([INTRODUCTION, "\n".join(index), *blocks]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
