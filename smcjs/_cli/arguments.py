"""The command's arguments."""

import argparse
import re
from typing import Any

import smcjs

DATA_SETS = ("dipper", "flamingo", "gull", "lizard", "roe_deer", "starling", "swift")
READER_OPTIONS = (
    *("ch", "freq", "id", "time", "lost", "period", "dayfirst", "groups", "covariates"),
    *("times", "intervals", "occasions", "initial_age", "sheet", "encoding", "decimal"),
)
_EXAMPLES = """examples:
  smcjs fit dipper --phi flood --p 1
  smcjs gof birds.inp --groups sex=M,F --by sex
  smcjs select birds.inp --groups sex=M,F --phi 1 time "sex + time" --p 1 time
  smcjs marray captures.csv --id ring --time date --period year
"""


def as_flags(message: str) -> str:
    """Reword the Python arguments in a message as flags."""
    message = re.sub(r"""fix_(\w+)=\{"([^"]*)": ([\d.]+)\}""", r'--fix-\1 "\2: \3"', message)
    for python, flag in {
        "freq=None": "--no-freq",
        "dayfirst=True": "--dayfirst",
        "dayfirst=False": "--monthfirst",
        "fix_phi": "--fix-phi",
        "fix_p": "--fix-p",
        "pass this to with_c_hat": "give fit or select --c-hat gof",
    }.items():
        message = message.replace(python, flag)

    message = re.sub(
        r"""(?:a dict such as )?\{["'](\w+)["']: \[([^][]*)\]\}""",
        lambda found: f"{found[1]}=" + re.sub(r"""["' ]""", "", found[2]),
        message,
    )

    def flag_of(found: re.Match[str]) -> str:
        value = found[2] or ""
        if value.endswith(("]", ")")):
            value = re.sub(
                r"""["'\[\]() ]""", "", value.replace(", ", ":" if value[0] == "(" else ",")
            )
        return f"--{found[1].replace('_', '-')} {value}".rstrip()

    names = "|".join([*READER_OPTIONS, "by", "criterion"])
    value = r"""\w+=\S+|\[[^][]*\]|\([^()]*\)|'[^']*'|"[^"]*"|\d+"""
    return re.sub(rf"(?<![\w=-])({names})=(?!=)({value})?", flag_of, message)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _c_hat(text: str) -> float | str:
    if isinstance(c_hat := _number_or_name(text), str) and c_hat != "gof":
        raise argparse.ArgumentTypeError("give a number, or gof")
    return c_hat


def _times(text: str) -> Any:
    if span := re.fullmatch(r"(\d{1,9})[:-](\d{1,9})", text):
        if int(span[2]) - int(span[1]) > 10**5:
            raise argparse.ArgumentTypeError(f"{text} is too many occasions")
        return range(int(span[1]), int(span[2]) + 1)
    return _names(text)


def _intervals(text: str) -> float | list[float]:
    try:
        lengths = [float(length) for length in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("give numbers, such as 1,1,2.5") from None
    return lengths[0] if len(lengths) == 1 else lengths


def _period(text: str) -> Any:
    if "=" in text:
        seasons = (season.partition("=") for season in _names(text))
        return {label: tuple(dates.split(":")) for label, _, dates in seasons}
    return tuple(text.split(":")) if ":" in text else text


def _fixed(text: str) -> tuple[str, float]:
    condition, _, value = text.rpartition(":")
    try:
        return condition.strip() or "True", float(value)
    except ValueError:
        raise argparse.ArgumentTypeError('give a number, or such as "time == 1984: 0"') from None


def _add_data(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help=f"a data file, or {', '.join(DATA_SETS)}")
    group = command.add_argument_group("reading the file", argument_default=argparse.SUPPRESS)
    add = group.add_argument
    add(
        "--groups",
        action="append",
        help="the count columns: sex=M,F (repeat to cross) or their number; with a header, the "
        "columns that are factors",
    )
    add(
        "--covariates",
        type=_names,
        metavar="NAMES",
        help="name the columns after the counts: mass,wing",
    )
    add("--ch", type=_names, metavar="COLUMNS", help="the history column, or the 0/1 columns")
    add("--freq", metavar="COLUMN", help="the column that counts animals")
    add("--no-freq", dest="freq", action="store_const", const=None, help="each row is one animal")
    add("--id", metavar="COLUMN", help="with one row a capture: the animal")
    add("--time", metavar="COLUMN", help="with one row a capture: the occasion or date")
    add("--lost", metavar="COLUMN", help="with one row a capture: 1 if not released")
    add(
        "--period",
        type=_period,
        help="year, month, day, a yearly season 11-01:03-31, or LABEL=FIRST:LAST,...",
    )
    add("--dayfirst", action="store_true", help="01/02/2003 is in February")
    add("--monthfirst", dest="dayfirst", action="store_false", help="01/02/2003 is in January")
    add("--times", type=_times, help="labels of the occasions: 1981:1987 or 1,2,5")
    add("--intervals", type=_intervals, help="time between the occasions: 0.5 or 1,1,2.5")
    add("--occasions", metavar="FILE", help="covariates by occasion, with a column 'time'")
    add("--initial-age", type=_number_or_name, metavar="AGE", help="a number or a column")
    add("--sheet", help="the sheet of a workbook")
    add("--encoding", help="the code page of a text file")
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark")


def _add_model(command: argparse.ArgumentParser, many: bool) -> None:
    how: dict[str, Any] = {"nargs": "+", "action": "extend"} if many else {"default": "1"}
    add = command.add_argument
    for rate, meaning in (("phi", "survival"), ("p", "recapture")):
        add(f"--{rate}", metavar="FORMULA", help=f"for {meaning}; by default 1", **how)
        add(f"--{rate}-link", metavar="LINK", default="logit", help="by default logit")
        add(
            f"--fix-{rate}",
            type=_fixed,
            action="append",
            metavar="VALUE",
            help='a number, or such as "time == 1984: 0"',
        )
    add("--subset", metavar="CONDITION", help="the animals to keep, such as \"sex == 'F'\"")
    add(
        "--c-hat",
        type=_c_hat,
        metavar="C",
        help="allow for overdispersion: a number, or gof to take it from the tests of fit",
    )
    add(
        "--by",
        type=_names,
        metavar="NAMES",
        help="the groups of --c-hat gof; by default those in the formulas",
    )
    add("--c-hat-df", type=float, metavar="DF", help="its degrees of freedom, for t intervals")
    add("--alpha", type=float, default=0.05, help="by default 0.05, for 95%% intervals")


def parser() -> argparse.ArgumentParser:
    """Build the parser."""
    top = argparse.ArgumentParser(
        "smcjs",
        description="Survival from capture-recapture data, by the Cormack-Jolly-Seber model.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"smcjs {smcjs.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, written, drawn in (
        ("fit", "fit one model", "the probabilities", "survival"),
        ("select", "fit and rank every pairing of some formulas", "the ranking", "the weights"),
        ("marray", "show the m-array", "the m-array", None),
        ("gof", "test the goodness of fit", "the tests", None),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        _add_data(command)
        add = command.add_argument
        if drawn:
            _add_model(command, many=name == "select")
        else:
            add("--by", type=_names, metavar="NAMES", help="the groups; by default all are pooled")
        if name == "fit":
            add("--interval", choices=("wald", "profile", "lognormal"), default="wald")
        if name == "select":
            add("--criterion", type=str.lower, choices=("aic", "aicc", "qaic", "qaicc", "bic"))
            add("--jobs", type=int, metavar="N", help="fit this many at once; -1 for all cores")
        add = command.add_argument_group("writing results").add_argument
        add("--csv", metavar="PATH", help=f"write {written}")
        add("--json", metavar="PATH", help="write all that is shown")
        if name == "select":
            add("--averages", metavar="PATH", help="write the model-averaged phi and p, as CSV")
        if drawn:
            add("--plot", metavar="PATH", help=f"draw {drawn}, as .png, .pdf or .svg")
    return top
