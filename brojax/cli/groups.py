"""A command run for each group of a file. One group's fault stops no other."""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, TypeVar

from brojax.base.progress import progress_bar
from brojax.base.text import counted, printable
from brojax.cli import as_json, messages, outputs, report, solving
from brojax.cli.answer import Answer, chosen_risk
from brojax.cli.as_json import Json
from brojax.cli.loading import Loaded, notices_of
from brojax.cli.solving import Solution
from brojax.cli.wording import Wording
from brojax.problems import Backtest, Problem
from brojax.records.patterns import LEVEL

if TYPE_CHECKING:
    from brojax.records.record import Record
    from brojax.tables import Table

Command = Callable[[Problem, Loaded, argparse.Namespace], Answer]
Found = TypeVar("Found")

_SHOWN = 6  # Groups' notices beyond these are left to the JSON.


def answer(command: Command, loaded: Loaded, args: argparse.Namespace, asked: Json) -> Answer:
    """The command's answer for all groups. Each group's JSON repeats what was `asked`."""
    groups = _Groups(loaded)
    if args.command == "solve":
        return _solved(groups, args, asked)

    def each() -> Iterator[tuple[str, Answer | ValueError]]:
        for name, problem in groups.problems():
            try:
                yield name, command(problem, loaded._replace(rows=groups.rows[name]), args)
            except ValueError as error:
                yield name, error

    answers = groups.collect(each())
    found = {name: group.found for name, group in answers.items()}
    tests = {name: test for name, test in found.items() if isinstance(test, Backtest)}
    lines = []
    if tests:
        lines = report.backtests(tests, loaded.by, groups.wording)
    else:
        for name, group in answers.items():
            lines += [f"{loaded.by} {name}: {group.lines[0]}", *group.lines[1:], ""]
    record = groups.record(asked, {name: group.record for name, group in answers.items()})
    return Answer(lines, record, tests, groups.wording)


class _Groups:
    """Each group's rows, wording, notices and fault. Problems are large, and are not kept."""

    def __init__(self, loaded: Loaded) -> None:
        self.loaded = loaded
        self.names: list[str] = list(loaded.groups)
        self.rows: dict[str, Record | Table] = {}
        self.faults: dict[str, ValueError] = {}
        for name, group in loaded.groups.items():
            if isinstance(group, ValueError):
                self.faults[name] = group
            else:
                self.rows[name] = group
        self.wordings: dict[str, Wording] = {}
        self.notices: dict[str, list[str]] = {name: [] for name in self.names}

    @property
    def wording(self) -> Wording:
        """The first group's, for what is said of them all."""
        return next(iter(self.wordings.values()))

    def problems(self) -> Iterator[tuple[str, Problem]]:
        """The problem of each group that has one, made only when it is needed."""
        for name, rows in self.rows.items():
            try:
                problem = self.loaded.make(rows)
            except ValueError as error:
                self.faults[name] = error
                continue
            self.wordings[name] = Wording(problem)
            self.notices[name] = notices_of(problem, LEVEL / len(self.names))
            yield name, problem

    def collect(self, outcomes: Iterable[tuple[str, Found | ValueError]]) -> dict[str, Found]:
        """The sound outcomes in the file's order. Faults become warnings, unless all are faults."""
        sound = {}
        with progress_bar("Deciding", " groups", len(self.names), None) as bar:
            for name, outcome in outcomes:
                if isinstance(outcome, ValueError):
                    self.faults[name] = outcome
                else:
                    sound[name] = outcome
                bar.update()
        self.faults = {name: self.faults[name] for name in self.names if name in self.faults}
        if not sound:
            raise next(iter(self.faults.values()))
        self._warn()
        return {name: sound[name] for name in self.rows if name in sound}

    def record(self, asked: Json, sound: Mapping[str, Json]) -> Json:
        """The JSON of all groups, from that of the sound ones."""
        records = {}
        for name in self.names:
            if name in sound:
                record = sound[name]
            else:
                fault = messages.explain(self.faults[name])
                record = {"x": None, "status": "failed", "fault": fault}
            reading = {"reading": getattr(self.rows.get(name), "reading", "")}
            records[name] = asked | reading | record | {"warnings": self.notices[name]}
        return {"by": self.loaded.by, "groups": records}

    def _warn(self) -> None:
        for name, error in self.faults.items():
            message = f"{printable(name)} has no decision. {messages.explain(error)}"
            warnings.warn(message, stacklevel=1)
        every = [
            f"{printable(name)}: {notice}"
            for name, notices in self.notices.items()
            for notice in notices
        ]
        if len(every) > _SHOWN:
            every[_SHOWN:] = [f"--json lists {counted(len(every) - _SHOWN, 'more such warning')}."]
        for notice in every:
            warnings.warn(notice, stacklevel=1)


def _solved(groups: _Groups, args: argparse.Namespace, asked: Json) -> Answer:
    """The answer of `solve`, which can decide for many groups at once."""
    loaded, wordings = groups.loaded, groups.wordings
    risk, risk_entry = chosen_risk(args)
    solutions: dict[str, Solution] = groups.collect(
        solving.solve_each(groups.problems(), risk, args.seed, args.budget, loaded.batched)
    )
    records = {
        name: risk_entry | as_json.solution(solution, wordings[name])
        for name, solution in solutions.items()
    }
    sizes = {name: len(groups.rows.get(name, ())) for name in groups.names}
    lines = report.groups(solutions, loaded.by, wordings, sizes)
    entries = [
        (name.labels, solutions.get(name) or groups.faults[name], wordings.get(name))
        for name in loaded.groups
    ]
    sheet = functools.partial(outputs.sheet, loaded.titles, entries)
    return Answer(lines, groups.record(asked, records), solutions, groups.wording, sheet=sheet)
