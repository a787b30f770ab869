"""What each command does."""

from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import smcjs
from smcjs._cli.arguments import DATA_SETS, READER_OPTIONS, as_flags
from smcjs._cli.output import write_csv, write_json, write_plot
from smcjs._data.capture_data import CaptureData
from smcjs._errors import DataError, listing


class _Outcome(NamedTuple):
    text: str
    table: pd.DataFrame
    everything: dict[str, Any]
    drawable: Any = None


def run(arguments: Namespace) -> None:
    """Run a command, print its tables and write its files."""
    outputs = [getattr(arguments, name, None) for name in ("csv", "json", "plot")]
    inputs = [
        Path(path).resolve() for path in (arguments.file, getattr(arguments, "occasions", "."))
    ]
    for path in filter(None, outputs):
        if Path(path).resolve() in inputs and Path(path).is_file():
            raise ValueError(f"{path} is one of the input files. Write to another name.")
    if outputs[0] and Path(outputs[0]).suffix.lower() in (".xls", ".xlsx"):
        raise ValueError("--csv writes text, not a workbook. End the name in .csv; Excel opens it.")
    command = {"fit": _fit, "select": _select, "marray": _marray, "gof": _gof}[arguments.command]
    outcome = command(_data(arguments), arguments)
    print(outcome.text)
    if outputs[0]:
        write_csv(outcome.table, outputs[0])
    if outputs[1]:
        write_json(outcome.everything, outputs[1])
    if outputs[2]:
        write_plot(outcome.drawable, outputs[2])


def _data(arguments: Namespace) -> CaptureData:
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


def _model_options(arguments: Namespace) -> dict[str, Any]:
    if arguments.c_hat is None and arguments.c_hat_df is not None:
        raise ValueError("--c-hat-df needs --c-hat.")
    fixes = {name: dict(getattr(arguments, name) or ()) for name in ("fix_phi", "fix_p")}
    return {"phi_link": arguments.phi_link, "p_link": arguments.p_link, **fixes}


def _shown(title: str, table: pd.DataFrame) -> str:
    return f"{title}\n{table.to_string(index=False, na_rep='', float_format='{:.4f}'.format)}"


def _fit(data: CaptureData, arguments: Namespace) -> _Outcome:
    results = smcjs.CJS(data, arguments.phi, arguments.p, **_model_options(arguments)).fit()
    if arguments.c_hat is not None:
        results = results.with_c_hat(arguments.c_hat, arguments.c_hat_df)
    how = {"interval": arguments.interval, "alpha": arguments.alpha}
    rates = {name: results.probabilities(name, **how) for name in ("phi", "p")}
    text = [results.summary(alpha=arguments.alpha).as_text()]
    text += [_shown("Survival (phi)", rates["phi"]), _shown("Recapture (p)", rates["p"])]
    stacked = pd.concat({n: t.astype(object) for n, t in rates.items()}, names=["parameter", None])
    figures = list(rates["phi"].columns[-5:])
    stacked = stacked[[*stacked.columns.drop(figures), *figures]]
    stacked = stacked.reset_index(level=0, allow_duplicates=True)
    coefficients = pd.DataFrame(
        {
            "estimate": results.params.where(results.status == "ok"),
            "se": results.bse,
            "status": results.status,
        }
    )
    names = ("converged", "llf", "deviance", "nobs", "n_estimable", "c_hat", "aic", "aicc", "qaicc")
    everything = {
        "formulas": results.model.formulas,
        **{name: getattr(results, name) for name in names},
        "coefficients": coefficients.reset_index(names="name"),
        **rates,
        "notes": results._notes(),
    }
    return _Outcome("\n\n".join(text), stacked, everything, lambda ax: results.plot(ax=ax, **how))


def _select(data: CaptureData, arguments: Namespace) -> _Outcome:
    c_hat = arguments.c_hat
    if arguments.c_hat_df is not None:
        c_hat = Namespace(c_hat=c_hat, df=arguments.c_hat_df)
    models = smcjs.fit_models(
        data,
        arguments.phi or "1",
        arguments.p or "1",
        criterion=arguments.criterion,
        c_hat=c_hat,
        n_jobs=arguments.jobs,
        **_model_options(arguments),
    )
    averages = {name: models.average(name, alpha=arguments.alpha) for name in ("phi", "p")}
    text = f"{models!r}\n\n{_shown('Model-averaged survival (phi)', averages['phi'])}"
    everything = {"criterion": models.criterion, "models": models.table, **averages}
    return _Outcome(text, models.table, everything, lambda ax: models.plot(ax=ax))


def _marray(data: CaptureData, arguments: Namespace) -> _Outcome:
    table = data.marray(arguments.by)
    return _Outcome(f"{data!r}\n\n{table.to_string(index=False)}", table, {"marray": table})


def _gof(data: CaptureData, arguments: Namespace) -> _Outcome:
    gof = smcjs.goodness_of_fit(data, arguments.by)
    names = ("statistic", "df", "pvalue", "c_hat", "table", "components", "signed", "unavailable")
    text = gof._report([as_flags(note) for note in gof._notes()]).as_text()
    return _Outcome(text, gof.table, {name: getattr(gof, name) for name in names})
