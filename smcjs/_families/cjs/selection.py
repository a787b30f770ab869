"""Fitting every pairing of some formulas."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

from smcjs._borrowed.statsmodels import ConvergenceWarning
from smcjs._data.capture_data import CaptureData, captures_of
from smcjs._design.terms import right_side
from smcjs._errors import DataWarning, warn
from smcjs._families.cjs.model import CJS, MODEL_OPTIONS
from smcjs._families.cjs.results import CJSResults
from smcjs._families.cjs.spec import frequencies
from smcjs._inference.fit import Fit
from smcjs._inference.model import model_around, spec_of
from smcjs._inference.model_set import ModelSet, with_failures
from smcjs._io.intake import Data, as_capture_data
from smcjs._parallel import run


def _fit_one(
    data: CaptureData, options: Mapping[str, Any], formulas: tuple[Any, Any]
) -> Fit | Exception:
    try:
        fit = Fit.of(spec_of(CJS(data, *formulas, **options)))
    except (ValueError, ArithmeticError, MemoryError) as error:
        return error
    # A set of large models would not fit in memory, and a worker need not send the data back.
    _ = fit.fingerprint, fit.cautions
    return replace(fit, spec=fit.spec.detached())


def _results(fit: Fit, data: CaptureData) -> CJSResults:
    spec = fit.spec.attached(captures_of(data))
    model = model_around(CJS, spec, frequencies(captures_of(data)), fit.nobs)
    model.capture_data = data
    return CJSResults(model, replace(fit, spec=spec))


def fit_models(
    data: Data,
    phi: str | Sequence[str] = "1",
    p: str | Sequence[str] = "1",
    *,
    criterion: str | None = None,
    c_hat: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> ModelSet:
    """Fit every pairing of some formulas for phi and for p, and rank the models.

    Parameters
    ----------
    data : CaptureData, DataFrame or path
    phi, p : str or list of str
    criterion, c_hat
        As for `ModelSet`.
    n_jobs : int, optional
        As in joblib; -1 uses all cores. It does not change the result.
    progress : bool
        Show a bar once the work has taken two seconds.
    **options
        As for `CJS.from_formula`: links, fixed values, `subset`, and the options of the data.

    Returns
    -------
    ModelSet
        A model that fails is noted in its table, with a warning. If all fail, the first error is
        raised.
    """
    own = {name: options.pop(name) for name in inspect.signature(CJS).parameters if name in options}
    data = as_capture_data(data, options, MODEL_OPTIONS)
    lists = [[given] if isinstance(given, str | int) else list(given) for given in (phi, p)]
    if not all(isinstance(formula, str | int) for given in lists for formula in given):
        raise TypeError("phi and p take formulas. Fit index tables one by one, and use ModelSet.")
    lists = [
        [right_side(f, name) for f in given]
        for name, given in zip(("phi", "p"), lists, strict=True)
    ]
    if not (pairs := list(product(*map(dict.fromkeys, lists)))):
        raise ValueError("phi and p each need at least one formula.")
    found = run(partial(_fit_one, data, own), pairs, n_jobs, progress, "Fitting")
    fitted = [fit for fit in found if isinstance(fit, Fit)]
    failures = [(pair, e) for pair, e in zip(pairs, found, strict=True) if isinstance(e, Exception)]
    if not fitted:
        raise failures[0][1]
    models = ModelSet([_results(fit, data) for fit in fitted], criterion=criterion, c_hat=c_hat)
    if failures:
        models.table = with_failures(
            models.table, [({"phi": phi, "p": p}, str(error)) for (phi, p), error in failures]
        )
    warnings: dict[str, type[Warning]] = {}
    for _, error in failures:
        category = DataWarning if isinstance(error, ValueError) else ConvergenceWarning
        warnings[f"A model failed, and has no weight in the table: {error}"] = category
    warnings |= {caution: DataWarning for fit in fitted for caution in fit.cautions}
    for message, category in warnings.items():
        warn(message, category)
    return models
