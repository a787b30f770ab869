"""The tag-loss model and its results."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import xlogy

from smcjs._data.capture_data import By
from smcjs._data.columns import beside
from smcjs._data.editing import animals_meeting, rows_of_frame
from smcjs._data.timeline import Timeline
from smcjs._design.fixing import Fix, Fixes
from smcjs._design.formula import Formula
from smcjs._design.rates import RateSpec, distinct_cells, joint_cells, weighted_cells
from smcjs._design.strata import Strata
from smcjs._design.terms import right_side
from smcjs._errors import DataError, check_choice, listing
from smcjs._families.cjs.diagnostics import FitTest, with_residuals
from smcjs._families.tag_loss.likelihood import NEVER, SIGHTED, TagLossLikelihood
from smcjs._families.tag_loss.simulate import simulate_counts
from smcjs._families.tag_loss.table import FATES, Releases, parse
from smcjs._inference.model import RateModel, check_arguments
from smcjs._inference.optimisers import OTHER_METHODS, optimiser_options
from smcjs._inference.results import RateResults
from smcjs._io.read import read_frame
from smcjs._numerics.arrays import Array, combine, tidy
from smcjs._numerics.design import Design
from smcjs._numerics.links import LINKS
from smcjs._numerics.search import best_optimum
from smcjs._parallel import Seed, one_thread


class TagLoss(RateModel):
    """Survival of birds with a permanent band, read on recovery, and a collar that can be lost.

    The model of Kremers (1984), which uses each bird's last observation. Every rate is on the
    logit scale, and the default formulas are the paper's model.

    Parameters
    ----------
    data : DataFrame or path
        Either a row for each ``cohort`` (year of release) and ``time``, with ``released``,
        ``recovered_with_collar``, ``recovered_without_collar`` and ``last_sighted``; or a row for
        each bird, with ``cohort``, ``fate`` (one of those three names, or "never") and ``time``
        (of the last observation; empty if never). Other columns are groups.
    survival, retention, sighting, recovery : str
        Formulas in the groups, ``time``, ``age`` (of the collar), ``cohort`` and their numeric
        forms. Survival belongs to the year in which it starts, and retention to the year and age
        that the collar reaches.
    fix_survival, fix_retention, fix_sighting, fix_recovery : float or dict, optional
        As `fix_p` of `CJS`. One number replaces the formula. If no bird was recovered, recovery
        is fixed at 0.
    times : sequence, optional
        The years of the study; by default from the first to the last in the data.
    occasions : DataFrame, optional
        Covariates by ``time``, and optionally by group.
    context, subset
        As for `CJS.from_formula`.
    """

    _title = "Tag-Loss Model"
    _rebuilt = ("_whole", "_likelihood", "_designs")
    _holds_data = ("_releases", "_covariates")
    _likelihood: TagLossLikelihood

    def __init__(
        self,
        data: pd.DataFrame | str | os.PathLike[str],
        survival: str = "time",
        retention: str = "age",
        sighting: str = "time",
        recovery: str = "time",
        *,
        fix_survival: Fix = None,
        fix_retention: Fix = None,
        fix_sighting: Fix = None,
        fix_recovery: Fix = None,
        times: Iterable[Any] | None = None,
        occasions: pd.DataFrame | None = None,
        context: Mapping[str, Any] | None = None,
        subset: Any = None,
    ) -> None:
        frame = read_frame(data) if isinstance(data, str | os.PathLike) else data
        releases = parse(frame, times)
        if isinstance(subset, str):
            everyone = np.arange(len(releases.cohort))
            releases = releases.take(animals_meeting(subset, everyone, releases.covariates(None)))
        elif subset is not None:
            chosen = subset(frame) if callable(subset) else subset
            releases = parse(rows_of_frame(frame, chosen), releases.years.labels)
        self._releases, self._covariates = releases, releases.covariates(occasions)
        names = self._covariates.names
        self._no_recoveries = not releases.counts[:SIGHTED].any()
        if self._no_recoveries and fix_recovery is None:
            fix_recovery = 0
        given = {
            "survival": (survival, fix_survival),
            "retention": (retention, fix_retention),
            "sighting": (sighting, fix_sighting),
            "recovery": (recovery, fix_recovery),
        }
        rates = []
        for name, (text, fix) in given.items():
            formula = Formula(
                "1" if np.isscalar(fix) else right_side(text, name), context or {}, names
            )
            fixes = Fixes(fix, f"fix_{name}", names)
            rates.append(RateSpec(name, formula, LINKS["logit"], fixes, int(name == "retention")))
        self._set_up(rates)

    def _set_up(self, rates: Sequence[RateSpec]) -> None:
        self._rates = {rate.name: rate for rate in rates}
        counts, likelihood = self._releases.counts, self._likelihood
        impossible = (counts > 0) & (likelihood.cells(likelihood.start)[0] == 0)
        if impossible.any():
            fate, _, r = np.argwhere(impossible)[0]
            raise DataError(
                f"The fixed values make the data impossible: the cohort at "
                f"{self._covariates.place(r)} has birds {[*FATES, '', 'never observed'][fate]}. "
                "Change the fix_ arguments."
            )
        super().__init__(rates, counts[counts > 0], counts.sum())
        self.data.ynames = "last observation"

    @classmethod
    def from_formula(
        cls,
        survival: str = "time",
        retention: str = "age",
        sighting: str = "time",
        recovery: str = "time",
        data: pd.DataFrame | None = None,
        **options: Any,
    ) -> Self:
        """Make the model with the formulas first, as for `CJS`; the arguments are the class's."""
        check_arguments((), options)
        if any(isinstance(f, pd.DataFrame) for f in (survival, retention, sighting, recovery)):
            raise TypeError(
                'The formulas come first, so name the data: from_formula("1", data=data).'
            )
        return cls(data, survival, retention, sighting, recovery, **options)

    @staticmethod
    def simulate(
        released: Sequence[int],
        survival: float | Sequence[float],
        retention: float | Sequence[float],
        sighting: float | Sequence[float],
        recovery: float | Sequence[float],
        *,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Simulate a study, bird by bird.

        Parameters
        ----------
        released : sequence of int
            The birds released in each of the k years.
        survival, retention : float or sequence
            One value, or k - 1: survival by year, retention by the age that the collar reaches.
        sighting, recovery : float or sequence
            One value, or one for each year.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            In the layout of the paper's table.
        """
        k = len(released)
        years, cohort, rates = Timeline.build(k, None, None), np.arange(k), []
        given = {
            "survival": survival,
            "retention": retention,
            "sighting": sighting,
            "recovery": recovery,
        }
        for (name, rate), n in zip(given.items(), (k - 1, k - 1, k, k), strict=True):
            values = np.asarray(rate, dtype=float)
            if values.shape not in ((), (n,)) or not np.all((values >= 0) & (values <= 1)):
                raise DataError(f"{name} must be one probability or {n} of them.")
            index = cohort[:, None] - cohort * (name == "retention")
            rates.append(np.pad(np.broadcast_to(values, n), (0, k - n))[index])
        counts = simulate_counts(
            np.asarray(released, float), cohort, rates, np.random.default_rng(seed)
        )
        return Releases(years, pd.DataFrame(index=cohort), cohort, counts).table()

    @property
    def table(self) -> pd.DataFrame:
        """The data, in the layout of the paper's table."""
        self._need_data()
        return self._releases.table()

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        *,
        use_t: bool | None = None,
        n_starts: int | None = None,
        callback: Callable[[Array], object] | None = None,
        disp: bool = False,
        **optimizer_options: Any,
    ) -> TagLossResults:
        """Estimate the coefficients by maximum likelihood.

        Parameters
        ----------
        method : str
            "newton", "em" (the paper's algorithm, with its ghost sightings), or any other that
            `CJS.fit` takes.
        start_params, maxiter, use_t, n_starts, callback, disp, **optimizer_options
            As for `CJS.fit`.

        Returns
        -------
        TagLossResults
        """
        check_choice("method", method, ("newton", "em", *OTHER_METHODS))
        with one_thread():
            if method != "em":
                optimum = self._maximise(
                    start_params, method, maxiter, callback, n_starts, optimizer_options
                )
            else:
                optimiser_options(optimizer_options, n_starts, passed_on=False)
                z, limit = self._first_point(start_params), 5000 if maxiter is None else maxiter
                optimum = self._likelihood.em(z, limit, self._reporter(callback), n_starts)
            results = TagLossResults(self, optimum, method, use_t=use_t)
        results._announce(disp)
        return results

    def _refit(self, start_params: Any = None, **options: Any) -> TagLossResults:
        optimum = best_optimum(self._likelihood, self._first_point(start_params))
        return TagLossResults(self, optimum, "newton", **options)

    def _null(self) -> TagLoss:
        self._need_data()
        null, names = object.__new__(TagLoss), self._covariates.names
        null._releases, null._covariates = self._releases, self._covariates
        null._no_recoveries = self._no_recoveries
        null._set_up(
            [
                RateSpec(r.name, r.formula.null(names), r.link, r.fixes, r.shift)
                for r in self._rates.values()
            ]
        )
        return null

    def _source(self) -> tuple[object, Array]:
        return self._covariates, self._releases.years.intervals

    def _known_alive(self, which: str) -> tuple[pd.DataFrame, Array]:
        rate = self._rates[which]
        strata, counts = self._strata(rate), self._releases.counts
        later = np.cumsum(counts[:NEVER].sum(axis=0)[::-1], axis=0)[::-1]
        at_release = np.arange(len(later))[:, None] == strata.release
        weight = np.where(at_release, strata.animals, later) * self._design(rate).free
        return weighted_cells(rate.variables(self._covariates), strata, weight, rate.shift)

    def _groups(self, by: By) -> tuple[Array, pd.DataFrame]:
        """Group the releases by cohort, by what the model tells apart, and by `by`."""
        self._need_data()
        covariates, releases = self._covariates, self._releases
        asked = [by] if isinstance(by, str) else list(by or [])
        used = {n: v for r in self._rates.values() for n, v in r.variables(covariates).items()}
        used |= {name: covariates.of_animals(name, "group") for name in asked}
        keys = [variable.key for variable in used.values() if variable.key is not None]
        group, example = combine([*keys, releases.cohort], len(releases.cohort))
        names = [name for name in releases.groups if name in used or f"own_{name}" in used]
        if set(used) & set(covariates.own_names) - set(releases.groups):
            names += [
                n for n in covariates.occasion_keys if n in releases.groups and n not in names
            ]
        labels = releases.groups[names].iloc[example].reset_index(drop=True)
        return group, labels.assign(
            cohort=np.array(releases.years.labels)[releases.cohort[example]]
        )

    def _strata(self, rate: RateSpec) -> Strata:
        self._need_data()
        releases, rows = self._releases, np.arange(len(self._releases.cohort))
        active = np.arange(len(releases.years))[:, None] >= releases.cohort
        active[-1] &= rate.name in ("sighting", "recovery")
        released = releases.counts.sum(axis=(0, 1))
        describe = self._covariates.describe
        return Strata(active, released, rows, releases.cohort, describe, lambda: released * active)

    def _design(self, rate: RateSpec) -> Design:
        strata = self._strata(rate)
        design = rate.design(rate.variables(self._covariates), strata)
        waiting = np.arange(len(strata.active))[:, None] < strata.release
        certain = waiting & (rate.name in ("survival", "retention"))
        return replace(design, fixed=np.where(certain, 1.0, design.fixed))

    @cached_property
    def _designs(self) -> list[Design]:
        return [self._design(rate) for rate in self._rates.values()]

    def _build_likelihood(self) -> TagLossLikelihood:
        return TagLossLikelihood(self._releases.counts, self._designs, self._bases)

    def _cells(self, which: str, listed: Sequence[str] = ()) -> pd.DataFrame:
        rate = self._rates[which]
        strata = self._strata(rate)
        variables = rate.variables(self._covariates)
        return distinct_cells(variables, [], strata, strata.active, rate.shift)

    def _joint_cells(
        self, which: str, models: Sequence[RateModel], listed: Sequence[str] = (), most: int = 0
    ) -> list[pd.DataFrame]:
        rates, strata = [model._rates[which] for model in models], self._strata(self._rates[which])
        each = [rate.variables(self._covariates) for rate in rates]
        return joint_cells(rates, each, strata, strata.active, self._covariates.names, most)

    def _fingerprint(self) -> Array:
        releases = self._releases
        return (releases.counts @ np.eye(len(releases.years))[releases.cohort]).ravel()

    def _saturated_loglike(self) -> float:
        counts = self._releases.counts
        return float(xlogy(counts, counts / counts.sum(axis=(0, 1))).sum())

    def _counts(self) -> list[tuple[str, str]]:
        counts = self._releases.counts
        return [
            ("No. Released:", f"{self.nobs:.10g}"),
            ("No. Recovered:", f"{counts[:SIGHTED].sum():.10g}"),
            ("No. Last Sighted:", f"{counts[SIGHTED].sum():.10g}"),
        ]

    def _notes(self) -> list[str]:
        note = (
            "No bird was recovered, and only recoveries tell a lost collar from a death. Ratios "
            "of survival, and its product with retention, remain estimable: see delta_method."
        )
        return [note] if self._no_recoveries and self._rates["retention"].formula.columns else []

    def _by_observation(self, likelihood: TagLossLikelihood, z: Array, order: int) -> Array:
        if not likelihood.allows(z):
            raise ValueError("These parameters give probabilities outside 0 to 1.")
        counts = self._releases.counts
        chance, gradient = (part[counts > 0] for part in likelihood.cells(z))
        return gradient * (self.endog / chance)[:, None] if order else self.endog * np.log(chance)

    def _likelihood_of(self, other: TagLoss) -> TagLossLikelihood:
        designs = [self._design(rate) for rate in other._rates.values()]
        return TagLossLikelihood(self._releases.counts, designs)

    def _loglike_of(self, other: TagLoss, params: Array) -> float:
        theirs = self._likelihood_of(other)
        return theirs.evaluate(theirs.basis.inward @ params, 0).value

    def _imitating(self, other: TagLoss, params: Array) -> tuple[TagLossLikelihood, float]:
        theirs = self._likelihood_of(other)
        chance = theirs.cells(theirs.basis.inward @ params)[0]
        counts = chance * 1e4 / chance.shape[2]
        return TagLossLikelihood(counts, self._designs), float(xlogy(counts, chance).sum())


class TagLossResults(RateResults):
    """The results of `TagLoss.fit`. Its rates: "survival", "retention", "sighting", "recovery"."""

    model: TagLoss

    def _expected(self) -> Array:
        return self.model._likelihood.cells(self._z)[0] * self.model._releases.counts.sum(
            axis=(0, 1)
        )

    def expected_table(self) -> pd.DataFrame:
        """Give the expected counts, in the layout of the paper's table."""
        expected = self._expected()
        return self.model._releases._replace(counts=expected).table()

    def residuals(self, *, by: By = None) -> pd.DataFrame:
        """Give Pearson and deviance residuals for each cohort, fate and year.

        Parameters
        ----------
        by : str or list of str, optional
            Groups to split by, beside those that the model uses.

        Returns
        -------
        DataFrame
            The labels of each cell, ``observed``, ``expected``, ``pearson`` and ``deviance``.
        """
        group, labels = self.model._groups(by)
        releases, member = self.model._releases, np.eye(len(labels))[group]
        observed, expected = (
            (c @ member).transpose(2, 1, 0) for c in (releases.counts, self._expected())
        )
        g, year, fate = cells = np.nonzero(expected > 0)
        years = np.array(releases.years.labels, dtype=object)
        table = beside(
            labels.iloc[g].reset_index(drop=True),
            time=np.where(fate == NEVER, np.array(None), years[year]),
            fate=np.array([*FATES, "", "never"])[fate],
            observed=tidy(observed[cells]),
            expected=expected[cells],
        )
        return with_residuals(table)

    _default_residuals = residuals

    def estimate_c_hat(self, *, by: By = None) -> FitTest:
        """Give Pearson's chi-square over the cells of `residuals`; pass it to `with_c_hat`."""
        table, labels = self.residuals(by=by), self.model._groups(by)[1]
        df = int(len(table) - len(labels) - self.n_estimable)
        method = f"Pearson's chi-square, split by {listing(labels.columns)}"
        return FitTest._chi_square(method, (table["pearson"] ** 2).sum(), df)

    def simulate(self, seed: Seed = None) -> pd.DataFrame:
        """Draw a new table, with the same releases, from the fitted model."""
        model, params = self.model, self.params.to_numpy()
        rates = [
            rate.probabilities(design, params[model._parts[rate.name]])
            for rate, design in zip(model._rates.values(), model._designs, strict=True)
        ]
        releases, rng = model._releases, np.random.default_rng(seed)
        counts = simulate_counts(releases.counts.sum(axis=(0, 1)), releases.cohort, rates, rng)
        return releases._replace(counts=counts).table()
