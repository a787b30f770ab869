"""The flags that say how to read a file, and reading it. Nothing heavy is imported before that."""

from __future__ import annotations

import argparse
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import smcjs
from smcjs._errors import DataError, listing

DATA_SETS = ("dipper", "flamingo", "gull", "lizard", "roe_deer", "starling", "swift")
READER_OPTIONS = (
    *("ch", "freq", "id", "time", "lost", "period", "dayfirst", "groups", "covariates"),
    *("times", "intervals", "occasions", "initial_age", "sheet", "encoding", "decimal"),
)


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


def name_list(text: str) -> list[str]:
    """Split names at commas."""
    return [name.strip() for name in text.split(",")]


def number_or_name(text: str) -> float | str:
    """Take a number as one, and anything else as text."""
    try:
        return float(text)
    except ValueError:
        return text


def _times(text: str) -> Any:
    if span := re.fullmatch(r"(\d{1,9})[:-](\d{1,9})", text):
        if int(span[2]) - int(span[1]) > 10**5:
            raise argparse.ArgumentTypeError(f"{text} is too many occasions")
        return range(int(span[1]), int(span[2]) + 1)
    return name_list(text)


def _intervals(text: str) -> float | list[float]:
    try:
        lengths = [float(length) for length in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("give numbers, such as 1,1,2.5") from None
    return lengths[0] if len(lengths) == 1 else lengths


def _period(text: str) -> Any:
    if "=" in text:
        seasons = (season.partition("=") for season in name_list(text))
        return {label: tuple(dates.split(":")) for label, _, dates in seasons}
    return tuple(text.split(":")) if ":" in text else text


def add_data_flags(command: argparse.ArgumentParser) -> None:
    """Add the file and the flags of `smcjs.read`."""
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
        type=name_list,
        metavar="NAMES",
        help="name the columns after the counts: mass,wing",
    )
    add("--ch", type=name_list, metavar="COLUMNS", help="the history column, or the 0/1 columns")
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
    add("--initial-age", type=number_or_name, metavar="AGE", help="a number or a column")
    add("--sheet", help="the sheet of a workbook")
    add("--encoding", help="the code page of a text file")
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark")


def data_of(arguments: Namespace) -> smcjs.CaptureData:
    """Read the file, or load the bundled data set."""
    options = {name: value for name, value in vars(arguments).items() if name in READER_OPTIONS}
    if not Path(arguments.file).is_file():
        name = arguments.file.lower().replace("-", "_")
        if name not in DATA_SETS:
            raise DataError(
                f"There is no file {arguments.file}. The bundled data sets: {listing(DATA_SETS)}."
            )
        if options:
            raise DataError(
                f"{next(iter(options))}= applies to files, and {name} is a bundled data set."
            )
        return getattr(smcjs.datasets, f"load_{name}")()
    if len(options.get("ch", ())) == 1:
        options["ch"] = options["ch"][0]
    if "groups" in options:
        options["groups"] = _groups(options["groups"])
    return smcjs.read(arguments.file, **options)


def _groups(given: list[str]) -> Any:
    parts = [text.partition("=") for text in given]
    if all(equals for _, equals, _ in parts):
        return {
            name.strip(): [level.strip() for level in levels.split(",")]
            for name, _, levels in parts
        }
    if any(equals for _, equals, _ in parts):
        raise ValueError(
            "Give every --groups its levels, as in --groups sex=M,F --groups site=a,b."
        )
    names = [name.strip() for text in given for name in text.split(",")]
    return int(names[0]) if len(names) == 1 and names[0].isdecimal() else names
