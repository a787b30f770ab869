"""The Cormack-Jolly-Seber model."""

from __future__ import annotations

import copy
import difflib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from smcjs._data.capture_data import CaptureData
from smcjs._data.columns import as_codes, as_values
from smcjs._data.covariates import OWN
from smcjs._data.editing import rows_of_frame
from smcjs._data.records import Records, releases, saturated_counts_loglike
from smcjs._design.fixing import Fix, Fixes
from smcjs._design.formula import Formula
from smcjs._design.rates import RateSpec, distinct_cells, joint_cells, weighted_cells
from smcjs._design.terms import right_side
from smcjs._errors import DataError, listing
from smcjs._families.cjs import likelihood as kernel
from smcjs._families.cjs.binding import Binding, bind, stratify
from smcjs._families.cjs.chunks import CJSLikelihood
from smcjs._families.cjs.groups import Groups
from smcjs._families.cjs.index_table import IndexTable, index_table
from smcjs._families.cjs.results import CJSResults
from smcjs._inference.model import RateModel, check_arguments
from smcjs._numerics.arrays import Array, combine
from smcjs._numerics.links import get_link
from smcjs._numerics.search import best_optimum
from smcjs._parallel import one_thread

Data: TypeAlias = CaptureData | pd.DataFrame | str | os.PathLike[str]

_MODEL_OPTIONS = ("phi", "p", "phi_link", "p_link", "fix_phi", "fix_p")


def as_capture_data(data: Data | None, options: Mapping[str, Any]) -> CaptureData:
    """Take CaptureData, a frame of histories or a path; `options` go to whatever reads it."""
    check_arguments((), options)
    options = dict(options)
    if (subset := options.pop("subset", None)) is not None:
        if isinstance(data, pd.DataFrame) and np.ndim(subset):
            return as_capture_data(rows_of_frame(data, subset), options)
        return as_capture_data(data, options).subset(subset)
    for name in options:
        for close in difflib.get_close_matches(name.lower(), _MODEL_OPTIONS, 1, 0.65):
            raise TypeError(f"Unexpected argument {name}. Did you mean {close}?")
    if isinstance(data, pd.DataFrame):
        return CaptureData.from_histories(data, **options)
    if isinstance(data, str | os.PathLike):
        from smcjs._io.read import read

        return read(data, **options)
    if not isinstance(data, CaptureData):
        raise TypeError(
            f"data must be CaptureData, a DataFrame or a path; got {type(data).__name__}."
        )
    if options:
        raise TypeError(
            f"Unexpected arguments: {', '.join(options)}. With CaptureData, give the options of "
            "the data when you make it."
        )
    return data


class CJS(RateModel):
    """The Cormack-Jolly-Seber model: apparent survival (phi) and recapture (p).

    Most users call `from_formula`, which also takes a frame or a path.

    Parameters
    ----------
    data : CaptureData
    phi, p : str or table
        The right-hand side of a formula, or a table of parameter indices (see `index_table`).
        Formulas run as Python code, so use only those that you trust.
    phi_link, p_link : str or statsmodels link
        "logit", "identity", "log", "hazard" (log(-log)), "cloglog", "loglog", "probit" or "sine".
    fix_phi, fix_p : float or dict, optional
        A fixed probability, or one for each condition, as in ``{"time == 1984": 0}``.
    context : dict, optional
        Your own functions and constants, by the names that the formulas use.

    Attributes
    ----------
    capture_data : CaptureData
    nobs : float
        The number of releases before the last occasion.
    """

    _title = "Cormack-Jolly-Seber"
    _rebuilt = ("_whole", "_likelihood", "_binding")
    _holds_data = ("capture_data",)
    _likelihood: CJSLikelihood
    _whole: CJSLikelihood

    def __init__(
        self,
        data: CaptureData,
        phi: Any = "1",
        p: Any = "1",
        *,
        phi_link: Any = "logit",
        p_link: Any = "logit",
        fix_phi: Fix = None,
        fix_p: Fix = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        if isinstance(p, CaptureData | pd.DataFrame) and isinstance(data, str):
            raise TypeError('The data come first here: CJS(data, phi="time", p="1").')
        self.capture_data = data = as_capture_data(data, {})
        rates = []
        for shift, (name, formula, link, fix) in enumerate(
            [("phi", phi, phi_link, fix_phi), ("p", p, p_link, fix_p)]
        ):
            if isinstance(formula, str | int):
                formula = Formula(right_side(formula, name), context or {}, data.variables)
            elif not isinstance(formula, Formula):
                formula = IndexTable(formula, data._covariates.timeline, name)
            link, fixes = get_link(link, f"{name}_link"), Fixes(fix, f"fix_{name}", data.variables)
            rates.append(RateSpec(name, formula, link, fixes, shift))
        tables = [rate.formula.numbers for rate in rates if isinstance(rate.formula, IndexTable)]
        if len(tables) == 2 and tables[0] & tables[1]:
            raise DataError(
                f"Index {min(tables[0] & tables[1])} is in both tables, and phi cannot share a "
                "parameter with p. Number the parameters of p after those of phi."
            )
        if not data._records.released.any():
            raise DataError(
                "No animal was released before the last occasion, so there are no recaptures. "
                "Check that the histories are complete."
            )
        self._rates = {rate.name: rate for rate in rates}
        with one_thread():
            totals = self._likelihood.totals
        if not totals.caught.any() and all(rate.formula.columns for rate in rates):
            raise DataError(
                "No animal was ever recaptured, so survival and recapture cannot be estimated. "
                "Check that each animal has one history, with all its captures."
            )
        self._check_fixed_values()
        self._check_reach()
        super().__init__(
            rates, self._sum_observations(data._records.weight), releases(totals).sum()
        )

    @classmethod
    def from_formula(
        cls,
        phi: Any = "1",
        p: Any = "1",
        data: Data | None = None,
        *,
        phi_link: Any = "logit",
        p_link: Any = "logit",
        fix_phi: Fix = None,
        fix_p: Fix = None,
        context: Mapping[str, Any] | None = None,
        subset: Any = None,
        **data_options: Any,
    ) -> Self:
        """Make a model from a formula for survival and one for recapture.

        Parameters
        ----------
        phi, p : str or table
            For example ``"sex + time"`` or ``"phi ~ sex + time"``. Beside your own variables there
            are the factors ``time``, ``age`` and ``cohort``, the numbers ``Time``, ``Age`` and
            ``Cohort``, and the indicators ``trap`` and ``first_interval``. ``bins(Age, [1, 3])``
            makes age classes, and ``offset(x)`` is a term whose coefficient is 1.
        data : CaptureData, DataFrame or path
        phi_link, p_link, fix_phi, fix_p, context
            As for the class.
        subset : str or array of bool, optional
            The animals to keep: a condition such as ``"sex == 'F'"``, or a mask of the rows.
        **data_options
            Passed to `CaptureData.from_histories` with a frame, or to `smcjs.read` with a path.

        Returns
        -------
        CJS
        """
        check_arguments((phi, p) if data is None or isinstance(data, str) else (), {})
        return cls(
            as_capture_data(data, {**data_options, "subset": subset}),
            phi,
            p,
            phi_link=phi_link,
            p_link=p_link,
            fix_phi=fix_phi,
            fix_p=fix_p,
            context=context,
        )

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        n_starts: int | None = None,
        callback: Callable[[Array], object] | None = None,
        disp: bool = False,
        **optimizer_options: Any,
    ) -> CJSResults:
        """Estimate the coefficients by maximum likelihood.

        Parameters
        ----------
        start_params : array_like, optional
        method : str
            "newton" is trust-region Newton on the exact Hessian. statsmodels' "bfgs", "lbfgs",
            "nm", "powell", "cg", "ncg", "basinhopping" and "minimize" work too; Newton steps then
            refine their result.
        maxiter : int, optional
        cov_type : {"nonrobust", "HC0", "cluster"}
            The last two give sandwich errors, in which each animal counts once.
        cov_kwds : dict, optional
            For "cluster": ``groups``, a column's name or a label for each row of the data, and
            ``use_correction`` (default True), statsmodels' small-sample factor.
        use_t : bool, optional
            Refer Wald tests and intervals to t and F on `df_resid`, as in statsmodels.
        n_starts : int, optional
            The number of starts, all but the first at seeded random points; the best is kept. By
            default there are further starts if the data are sparse or the fit ends on a boundary.
        callback : callable, optional
            Called with the coefficients after each iteration.
        disp : bool
            Print how the search ended.
        **optimizer_options
            Passed to statsmodels' optimiser. ``full_output`` and ``skip_hessian`` change nothing.

        Returns
        -------
        CJSResults

        Warns
        -----
        BoundaryWarning, ConfoundingWarning, ConvergenceWarning, DataWarning
        """
        with one_thread():
            optimum = self._maximise(
                start_params, method, maxiter, callback, n_starts, optimizer_options
            )
            results = CJSResults(self, optimum, method, cov_type, cov_kwds, use_t)
        results._announce(disp)
        return results

    def index_table(self, which: str = "phi") -> pd.DataFrame:
        """Show which probabilities the model makes equal, as SURGE's triangular table.

        Parameters
        ----------
        which : {"phi", "p"}

        Returns
        -------
        DataFrame
            A row for each group and cohort (or release, where the model or the data go by
            release), and a column for each occasion. Cells with one number have one probability;
            0 marks a fixed cell. The numbers of p follow those of phi. Edit the table and pass
            it in place of a formula to impose any equalities.
        """
        self._need_data()
        rate, data = self._rate(which), self.capture_data
        before = int(self.index_table("phi").fillna(0).max(axis=None)) if which == "p" else 0
        return index_table(rate, data._covariates, data._records, before)

    @cached_property
    def _binding(self) -> Binding:
        self._need_data()
        data = self.capture_data
        return bind(list(self._rates.values()), data._covariates, data._records)

    def _build_likelihood(self) -> CJSLikelihood:
        return self._likelihood_of(self._binding, self._bases)

    def _likelihood_of(self, binding: Binding, bases: Any = None) -> CJSLikelihood:
        return CJSLikelihood(
            binding.records,
            binding.stratum,
            binding.designs,
            [rate.link for rate in self._rates.values()],
            self.capture_data._covariates.timeline.intervals,
            bases,
        )

    def _check_fixed_values(self) -> None:
        if (found := self._likelihood.impossible()) is None:
            return
        kind, t, record = found
        covariates = self.capture_data._covariates
        start, end = covariates.timeline.labels[t : t + 2]
        cause = [
            f"phi is fixed at 0 from {start} to {end}, but an animal survived that interval",
            f"p is fixed at 0 at {end}, but an animal was recaptured then",
            f"p is fixed at 1 at {end}, but an animal that was seen later was missed then",
            f"phi and p are fixed at 1 after {start}, but an animal was never seen again",
        ][kind]
        raise DataError(
            f"The fixed values make the data impossible: {cause} "
            f"({covariates.place(self._binding.records.row[record])}). Change fix_phi or fix_p."
        )

    def _check_reach(self) -> None:
        """Refuse a link that cannot resolve survival as small as short intervals imply."""
        scale, data = self._likelihood.scales[0], self.capture_data
        if scale.link.logarithm is not None or scale.interval > 0.5 or not self._likelihood.size:
            return
        if (rough := CJS(data)._refit().params["phi.Intercept"]) < np.log(1e-6):
            raise DataError(
                f"Survival per unit of time is about 1e{rough / np.log(10):.0f}, which the "
                f"{scale.link.name} link cannot reach. Give intervals in a smaller unit, or use "
                "the logit link."
            )

    def _on(self, data: CaptureData) -> Self:
        """Give the same model, with the same columns, for other records of these animals."""
        other = copy.copy(self)
        other.capture_data, other._bases = data, None
        other.__dict__.pop("_structure", None)
        other.nobs = releases(other._likelihood.totals).sum()
        other.endog = other._sum_observations(data._records.weight)
        return other

    def _refit(self, start_params: Any = None, **options: Any) -> CJSResults:
        optimum = best_optimum(self._likelihood, self._first_point(start_params))
        return CJSResults(self, optimum, "newton", **options)

    def _null(self) -> CJS:
        self._need_data()
        data, (phi, p) = self.capture_data, self._rates.values()
        return CJS(
            data,
            phi.formula.null(data.variables),
            p.formula.null(data.variables),
            phi_link=phi.link.name,
            p_link=p.link.name,
            fix_phi=phi.fixes.values,
            fix_p=p.fixes.values,
        )

    def _cell_rates(self, params: Array, binding: Binding) -> tuple[Array, Array]:
        """Give phi over each whole interval, and p, by (interval, stratum)."""
        intervals = self.capture_data._covariates.timeline.intervals
        lengths = None if np.all(intervals == 1) else intervals[:, None]
        (phi, p), designs = self._rates.values(), binding.designs
        return (
            phi.probabilities(designs[0], params[self._parts["phi"]], lengths),
            p.probabilities(designs[1], params[self._parts["p"]]),
        )

    def _rates_of(self, params: Array, records: Records) -> tuple[Array, Array, Array]:
        """Give the stratum of each of some releases, and `_cell_rates` for those strata."""
        try:
            binding = bind(list(self._rates.values()), self.capture_data._covariates, records)
        except DataError as error:
            raise DataError(
                "Expected and simulated data also follow the animals that were lost on capture, "
                f"so they need what the fit did not: {error}"
            ) from None
        return binding.stratum, *self._cell_rates(params, binding)

    def _cells(self, which: str, listed: Sequence[str] = ()) -> pd.DataFrame:
        rate, binding = self._rates[which], self._binding
        variables, strata = binding.variables[rate.shift], binding.strata
        unlooked = binding.unlooked[rate.shift]
        cells = strata.active if unlooked is None else strata.active & ~unlooked
        held = [name for name in rate.continuous(variables) if name not in listed]
        return distinct_cells(variables, held, strata, cells, rate.shift)

    def _known_alive(self, which: str) -> tuple[pd.DataFrame, Array]:
        rate, binding = self._rates[which], self._binding
        counts = binding.records.counts(binding.stratum, len(binding.strata.row))
        weight = (counts.survived + counts.last) * binding.designs[rate.shift].free
        return weighted_cells(binding.variables[rate.shift], binding.strata, weight, rate.shift)

    def _joint_cells(
        self, which: str, models: Sequence[RateModel], listed: Sequence[str] = (), most: int = 0
    ) -> list[pd.DataFrame]:
        self._need_data()
        data, rates = self.capture_data, [model._predictor(which) for model in models]
        each = [rate.variables(data._covariates) for rate in rates]
        variables = [variable for own in each for variable in own.values()]
        strata, *_, unlooked = stratify(data._records, data._covariates, variables)
        looked = strata.active if unlooked is None or which == "phi" else strata.active & ~unlooked
        return joint_cells(rates, each, strata, looked, listed, most)

    def _fingerprint(self) -> Array:
        return np.ravel(self._likelihood.totals)

    def _saturated_loglike(self) -> float:
        groups = Groups.of(self, self.capture_data._groups, individuals=True)
        records = self.capture_data._records
        group = groups.of_row[records.row]
        if self.capture_data._kind == "counts":
            return saturated_counts_loglike(records.counts(group, len(groups.example)))
        return records.saturated_loglike(group)

    def _counts(self) -> list[tuple[str, str]]:
        data = self.capture_data
        least = ">= " if data._kind == "marray" and data._newly_marked() is None else ""
        return [
            ("No. Animals:", f"{least}{data.n_animals:.10g}"),
            ("No. Occasions:", str(data.n_occasions)),
            ("No. Releases:", f"{self.nobs:.10g}"),
            ("No. Recaptures:", f"{self._likelihood.totals.caught.sum():.10g}"),
        ]

    def _without_recaptures(self) -> tuple[list[Any], list[Any]]:
        """Find the occasions with a free p and no recapture: with markings, and without."""
        looked = self._binding.designs[1].free.any(axis=1)
        empty = 1 + np.flatnonzero(looked & (self._likelihood.totals.caught[:, 0] == 0))
        if not len(empty):
            return [], []
        times, marked = self.capture_data.times, self.capture_data._marked()[:, 0] > 0
        return [times[t] for t in empty if marked[t]], [times[t] for t in empty if not marked[t]]

    def _cautions(self) -> list[str]:
        cautions, covariates = super()._cautions(), self.capture_data._covariates
        occasions = () if covariates.occasions is None else covariates.occasions.columns
        reads = (set(self._rates["phi"].names) & set(occasions)) - {
            "time",
            *covariates.occasion_keys,
        }
        if reads and (skipped := covariates.skipped_occasions()):
            cautions.append(skipped)
        if empty := self._without_recaptures()[1]:
            condition = f"time == {empty[0]!r}" if len(empty) == 1 else f"time in {empty[:20]!r}"
            cautions.append(
                f"Nothing was recaptured at {listing(empty, 6)}, and nothing marked, yet p is "
                "estimated there. If nobody looked, that biases every estimate: keep the occasion "
                f'in times=, and add fix_p={{"{condition}": 0}}.'
            )
        return cautions

    def _notes(self) -> list[str]:
        data, notes = self.capture_data, []
        if set(data.intervals) != {1}:
            notes.append("phi is survival per unit of time; an interval of length d has phi ** d.")
        used = [v for own in self._binding.variables for v in own.items() if v[1].individual]
        if extra := [name for name, _ in used if name.removeprefix(OWN) not in data._groups]:
            notes.append(
                f"The deviance is from a saturated model that is split by {extra[0]} too. To "
                "compare models, use the log-likelihood or AIC."
            )
        if empty := self._without_recaptures()[0]:
            notes.append(
                f"Nothing was recaptured at {listing(empty, 6)}. If nobody looked then, fix p at 0."
            )
        return notes

    def _sum_observations(self, values: Array) -> Array:
        """Sum the records of counts by group, since how they were allocated is arbitrary."""
        if self.capture_data._kind != "counts":
            return values
        group, example = combine([self.capture_data._records.row], len(values))
        return np.eye(len(example))[group].T @ values

    def _by_observation(self, likelihood: CJSLikelihood, z: Array, order: int) -> Array:
        parts = likelihood.by_record(z, order)
        whole = np.zeros((len(self.capture_data._records), *parts.shape[1:]))
        np.add.at(whole, self._binding.parent, parts)
        return self._sum_observations(whole)

    @property
    def freq_weights(self) -> Array:
        """The animals in each observation, which statsmodels' sandwich functions read."""
        self._need_data()
        self.capture_data._require("A sandwich covariance", "histories", "marray")
        return self.endog

    def _clusters(self, groups: Any) -> Array:
        data = self.capture_data
        rows, n_rows = data._records.row, len(data._covariates.animals)
        if isinstance(groups, str):
            return data._grouping(groups)[0][rows]
        labels = pd.Series(np.asarray(groups))
        if len(labels) != n_rows or labels.iloc[rows].isna().any():
            raise DataError(f"groups needs a label for each of the {n_rows} rows of the data.")
        return as_codes(as_values(labels))[0][rows]

    def _source(self) -> tuple[object, Array]:
        return self.capture_data, self.capture_data._covariates.timeline.intervals

    def _reads_as(self, other: Any, effects: Array) -> bool:
        return super()._reads_as(*other._conditional(effects))

    def _conditional(self, effects: Array) -> tuple[CJS, Array]:
        """Give the CJS model in which any random effects are coefficients, and those."""
        return self, effects

    def _loglike_of(self, other: CJS, params: Array) -> float:
        same = other.capture_data is self.capture_data
        return (other if same else other._on(self.capture_data)).loglike(params)

    def _imitating(self, other: CJS, params: Array) -> tuple[CJSLikelihood, float]:
        covariates, k = self.capture_data._covariates, self.capture_data.n_occasions
        rates, theirs = list(self._rates.values()), list(other._rates.values())
        cells, _ = self.capture_data._records.by_release()
        whole = np.flatnonzero(cells.horizon == k - 1)  # lost animals may lack later covariates
        cells = cells.take(whole) if len(whole) else replace(cells, horizon=cells.first * 0 + k - 1)
        mine = [variable for own in self._binding.variables for variable in own.values()]
        cells = cells.take(bind(theirs, covariates, cells, mine).spanning(2000 + 20 * self.nparams))
        binding = bind(theirs, covariates, cells)
        phi, p = other._cell_rates(params, binding)
        chance = kernel.marray_rows(phi[:, binding.stratum], p[:, binding.stratum], cells.first)
        release, again = np.nonzero(chance > 1e-300)
        weight = chance[release, again] * 1e4 / len(cells)
        expected = Records.of_cells(k, cells.first[release], again, weight, cells.row[release])
        likelihood = self._likelihood_of(bind(rates, covariates, expected))
        return likelihood, float(weight @ np.log(chance[release, again]))
