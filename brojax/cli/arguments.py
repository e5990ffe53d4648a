"""The flags and the help. Nothing here loads JAX."""

import argparse
import difflib
import importlib.metadata
import math
import textwrap
from collections.abc import Sequence
from typing import Any, NoReturn

from brojax.cli import messages
from brojax.cli.catalog import OPTIONS, PROBLEMS, READING, flag

_EXAMPLES = """examples:
  brojax solve market --risk cvar:0.7
  brojax solve newsvendor --data sales.csv --column steak --cost 3 --price 12
  brojax solve newsvendor --data till.csv --by item --ahead 7 --out orders.csv
  brojax backtest newsvendor --data till.csv --by item --window 28 --horizon 7
  brojax compare portfolio --data returns.xlsx --cap 0.4 --plot tradeoff.png"""


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Check the command line. The problem's own options are gathered in `.options`."""
    parser = _parser()
    args = parser.parse_args(argv)
    if args.version:
        print("brojax", importlib.metadata.version("brojax"))
        parser.exit()
    if args.command is None:
        parser.print_help()
        parser.exit(2)
    given = {name for name, value in vars(args).items() if value is not None}
    args.options = {name: getattr(args, name) for name in OPTIONS if name in given}
    entry = PROBLEMS.get(args.problem)
    _check_ahead(parser, args, given)
    for name in args.options:
        if entry is None or name not in entry.flags:
            owners = " and ".join(key for key, other in PROBLEMS.items() if name in other.flags)
            parser.error(f"{flag(name)} belongs to {owners}, not to {args.problem}.")
    if args.data is None:
        for name in ("cost", "price"):
            if isinstance(text := getattr(args, name), str):
                parser.error(
                    f"argument {flag(name)}: {text!r} is not a number such as 0.5. To name a "
                    "column, give the file with --data."
                )
        for name in sorted(
            given & {"ahead", "by", "pool", "last", *READING, *(entry.reading if entry else ())}
        ):
            parser.error(f"{flag(name)} describes a data file. Give the file with --data.")
    elif entry and not entry.columns:
        parser.error(f"{args.problem} reads no data. Leave out --data.")
    if args.by is not None and args.plot is not None and args.command in ("compare", "worth"):
        parser.error("With --by, only solve and backtest draw a picture. Leave out --plot.")
    return args


def _check_ahead(
    parser: argparse.ArgumentParser, args: argparse.Namespace, given: set[str]
) -> None:
    """Refuse flags that need --ahead or clash with it, and settle the defaults that it moves."""
    if args.ahead is None:
        needs_ahead = {"using", "risk"} if args.command == "backtest" else {"using"}
        for name in sorted(given & needs_ahead):
            parser.error(f"{flag(name)} is for orders on the coming days. Give --ahead N too.")
    elif args.problem != "newsvendor":
        parser.error(f"--ahead belongs to newsvendor, not to {args.problem}.")
    elif "alpha" in given:
        parser.error("With --ahead, a backtest scores one risk. Give --risk cvar:A for --alpha.")
    args.risk = args.risk or _risk("mean" if args.ahead else "cvar:0.9")
    args.alpha = 0.9 if args.alpha is None else args.alpha


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(
            epilog=f"{_problems()}\n\n{_EXAMPLES}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # Or each new flag would break someone's abbreviation.
            **settings,
        )

    def error(self, message: str) -> NoReturn:
        messages.say(f"error: {message}\nSee '{self.prog} --help'.")
        self.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="brojax",
        description="Risk-averse decisions from a simulator and little data.\n"
        "'brojax solve --help' lists the flags that all problems share.",
    )
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    parser.set_defaults(ahead=None, using=None, out=None, risk=None, alpha=None)
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    solve = _command(commands, "solve", "find the decision of least risk, and the plug-in decision")
    worth = _command(commands, "worth", "show what more data, and each input, would be worth")
    risks = "mean, mean-variance:A, var:A, cvar:A, regret:A or outcomes:A"
    for command, ending in ((solve, ". With --ahead it is mean"), (worth, "")):
        command.add_argument(
            "--risk",
            type=_risk,
            help=f"{risks}. The default, cvar:0.9, is the mean cost over the worst tenth of the "
            f"posterior{ending}",
        )
    solve.add_argument("--out", metavar="FILE", help="also save the decisions: .csv or .xlsx")
    worth.add_argument(
        "--sizes",
        type=lambda text: sorted({_whole(part, 1, 10**5) for part in text.split(",")}),
        default="5,20,100",
        metavar="N,M,...",
        help="numbers of further observations (default 5,20,100)",
    )
    compare = _command(commands, "compare", "show what each step of caution costs and saves")
    compare.add_argument(
        "--alphas",
        type=_levels,
        default="0.5,0.7,0.9",
        metavar="A,B,...",
        help="the levels of CVaR to solve for (default 0.5,0.7,0.9)",
    )
    backtest = _command(
        commands, "backtest", "show whether the advice would have paid on your data"
    )
    for name, purpose in (
        ("--window", "the rows or days behind each decision (default: 2 sqrt(n) of the n)"),
        ("--horizon", "how many after those score it (default: a quarter of the window)"),
    ):
        backtest.add_argument(name, type=_rows, metavar="N", help=purpose)
    backtest.add_argument(
        "--alpha", type=_level, metavar="A", help="the level of CVaR (default 0.9)"
    )
    backtest.add_argument("--risk", type=_risk, help=f"with --ahead: {risks} (default mean)")
    for command in (solve, backtest):
        add = command.add_argument_group("for newsvendor's orders on the coming days").add_argument
        add("--ahead", type=_days, metavar="N", help="order for each of the next N days")
        add("--using", metavar="A,B,...", help="columns known beforehand, such as the weather")
    for command in (solve, compare, worth, backtest):
        _shared_flags(command)
    return parser


def _command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    usage = "%(prog)s PROBLEM [--data FILE] [options]"
    command = commands.add_parser(name, help=purpose, description=purpose, usage=usage)
    command.add_argument("problem", type=_problem, metavar="PROBLEM", help="one of those below")
    command.add_argument(
        "--data",
        metavar="FILE",
        help="a CSV, TSV, xlsx or Parquet file, or - for standard input (default: an example)",
    )
    return command


def _shared_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--seed", type=_seed, default=0, metavar="N", help="the random seed (default 0)")
    add(
        "--budget",
        type=_budget,
        metavar="N",
        help="simulator runs for each solve and each estimate (default: until converged)",
    )
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--plot", metavar="FILE", help="also save a picture: .png, .svg or .pdf")
    add = command.add_argument_group("for any data file").add_argument
    add("--by", metavar="COLUMN", help="decide for each value: such as item, shop,item or weekday")
    add("--pool", action="store_const", const=True, help="decide once for all shops or items")
    add("--last", type=_rows, metavar="N", help="use only the latest N days, periods or rows")
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd, for dates such as 05/06/25")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    for name, (value, _) in OPTIONS.items():  # The epilog lists these under their problems.
        if value:
            kind = _number if value == "X" else _amount if value == "X|NAME" else str
            command.add_argument(flag(name), help=argparse.SUPPRESS, type=kind)
        else:
            command.add_argument(
                flag(name), help=argparse.SUPPRESS, action="store_true", default=None
            )


def _problems() -> str:
    def row(head: str, text: str) -> str:
        return textwrap.fill(text, 80, initial_indent=f"  {head:<23}", subsequent_indent=" " * 25)

    lines = ["problems:"]
    for name, entry in PROBLEMS.items():
        lines += [row(name, entry.decides), row("  columns", entry.columns or "none")]
        for option in entry.options if name == "inventory" else entry.flags:
            value, purpose = OPTIONS[option]
            lines.append(row(f"  {flag(option)} {value}", purpose))
        lines.append("")
    users = (
        "your own: a brojax.problems.Problem, or a function that makes one from the --data table"
    )
    return "\n".join([*lines, row("FILE.py:NAME", users)])


def _problem(text: str) -> str:
    path, _, name = text.rpartition(":")
    if text in PROBLEMS or (path.endswith(".py") and name.isidentifier()):
        return text
    if text.rstrip(":").endswith(".py"):
        raise argparse.ArgumentTypeError(f"add the name to use, as in {text.rstrip(':')}:problem.")
    guess = "".join(f" Did you mean {name}?" for name in difflib.get_close_matches(text, PROBLEMS))
    raise argparse.ArgumentTypeError(
        f"{text!r} is not one of {', '.join(PROBLEMS)} or FILE.py:NAME.{guess}"
    )


def _risk(text: str) -> tuple[str, tuple[float, ...]]:
    kind, colon, value = text.strip().lower().partition(":")
    if kind == "mean" and not colon:
        return kind, ()
    if kind in ("var", "cvar", "regret", "outcomes") and value:
        return kind, (_level(value),)
    if kind == "mean-variance" and value:
        if _number(value) < 0:
            raise argparse.ArgumentTypeError(f"the variance weight {value} must be zero or more.")
        return kind, (_number(value),)
    raise argparse.ArgumentTypeError(
        f"{text!r} is not mean, mean-variance:A, var:A, cvar:A, regret:A or outcomes:A, with a "
        "number as in cvar:0.9."
    )


def _levels(text: str) -> list[float]:
    return sorted({_level(part) for part in text.split(",")})


def _level(text: str) -> float:
    if not 0 <= (level := _number(text)) < 1:
        raise argparse.ArgumentTypeError(
            f"alpha must be at least 0 and below 1 (write 0.95 for 95%): got {text}."
        )
    return level


def _number(text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.5.")


def _amount(text: str) -> float | str:
    try:
        return _number(text)
    except argparse.ArgumentTypeError:
        return text


def _days(text: str) -> int:
    return _whole(text, 1, 366)


def _seed(text: str) -> int:
    return _whole(text, 0, 2**32 - 1)


def _rows(text: str) -> int:
    return _whole(text, 1, 10**9)


def _budget(text: str) -> int:
    return _whole(text, 1000, 10**9)


def _whole(text: str, least: int, most: int) -> int:
    if (number := _number(text)) % 1 or not least <= number <= most:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number from {least} to {most}.")
    return int(number)
