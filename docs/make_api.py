"""Write api.md from the docstrings. Run `python docs/make_api.py`."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import brojax as bx
from brojax import plots, problems, tables

# Each heading, with the modules whose public names go under it.
SECTIONS = {
    "Posteriors": ("posterior", "inference"),
    "Risks": ("risks",),
    "Constraints": ("constraints", "intersections", "limits"),
    "Solving": ("solve", "search"),
    "Judging decisions": ("evaluate", "compare"),
    "The value of information": ("worth",),
    "Results": ("results", "storage"),
    "Gradients and grids": ("simulation", "checks"),
    "Optax transforms": ("transforms", "step_rule"),
    "Plots": ("plots",),
    "Data files": ("tables",),
    "Problems": ("problems",),
}
NOT_BUILT_BY_USERS = {
    "Decisions",
    "Orders",
    "OrdersBacktest",
    "Backtest",
    "Comparison",
    "Estimate",
    "Result",
    "Risk",
    "Status",
    "Table",
}
INTRODUCTION = """\
# API reference

Made from the docstrings by `python docs/make_api.py`. The examples assume:

```python
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import optax

import brojax as bx

key = jax.random.key(0)
```"""


def signature(name: str, item: Any) -> str:
    """A call with its defaults, and without types, which print differently in each version."""
    parts: list[str] = []
    for parameter in inspect.signature(item).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(p[0] == "*" for p in parts):
            parts.append("*")
        text = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if (default := parameter.default) is not parameter.empty:
            text += "=" + getattr(default, "__name__", repr(default)).replace("<factory>", "...")
        parts += [text] * (text != "self")
    return f"{name}({', '.join(parts)})"


def markdown(item: Any) -> str:
    """A docstring, with its fields as lists and its examples as code."""
    blocks = []
    for block in inspect.cleandoc(item.__doc__).split("\n\n"):
        heading, _, body = block.partition("\n")
        if block.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif heading in ("Args:", "Attributes:", "Raises:"):
            fields = re.sub(r"\n +", " ", textwrap.dedent(body))
            listed = re.sub(r"^(\S+):", r"- `\1`:", fields, flags=re.MULTILINE)
            block = f"{heading.replace('Args', 'Arguments')}\n\n{listed}"
        blocks.append(block)
    return "\n\n".join(blocks)


def entry(name: str, item: Any) -> list[str]:
    """One public name, with a class's own methods and properties."""
    blocks, is_class = [f"### {name}"], inspect.isclass(item)
    if not (is_class and (item.__name__ in NOT_BUILT_BY_USERS or issubclass(item, Exception))):
        call = textwrap.fill(signature(name, item), 96, subsequent_indent="    ")
        blocks.append(f"```text\n{call}\n```")
    blocks.append(markdown(item))
    if item is bx.Status:
        blocks.append("\n".join(f"- `{status.name}`: {status.message}" for status in bx.Status))
    for member_name, member in vars(item).items() if is_class else ():
        is_method = inspect.isfunction(member)
        if member_name[0] != "_" and (is_method or isinstance(member, property)):
            shown = signature(member_name, member) if is_method else member_name
            blocks.append(f"**`.{shown}`** {markdown(member)}")
    return blocks


def render() -> str:
    """The whole page."""
    heading_of = {module: heading for heading, modules in SECTIONS.items() for module in modules}
    found: dict[str, dict[str, Any]] = {heading: {} for heading in SECTIONS}
    for package in (bx, plots, tables, problems):
        prefix = "bx" if package is bx else package.__name__
        for name in sorted(package.__all__, key=lambda name: (name[0].isupper(), name)):
            item = getattr(package, name)
            module = next(part for part in item.__module__.split(".") if part in heading_of)
            found[heading_of[module]][f"{prefix}.{name}"] = item

    index, blocks = ["| Topic | Names |", "|---|---|"], []
    for heading, items in found.items():
        links = (f"[`{n.split('.')[-1]}`](#{n.replace('.', '').lower()})" for n in items)
        index.append(f"| {heading} | {', '.join(links)} |")
        blocks += [f"## {heading}", *(block for pair in items.items() for block in entry(*pair))]
    return "\n\n".join([INTRODUCTION, "\n".join(index), *blocks]) + "\n"


if __name__ == "__main__":
    (Path(__file__).parent / "reference" / "api.md").write_text(render(), encoding="utf-8")
