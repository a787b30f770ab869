"""The CJS model with random effects."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from smcjs._data.capture_data import CaptureData
from smcjs._design.fixing import Fix
from smcjs._design.terms import right_side
from smcjs._families.cjs.chunks import CJSLikelihood
from smcjs._families.cjs.model import CJS, Data, as_capture_data
from smcjs._families.mixed.likelihood import Marginal
from smcjs._families.mixed.posterior import Posterior
from smcjs._families.mixed.results import MixedResults
from smcjs._families.mixed.terms import MixedFormula, RandomTerm
from smcjs._inference.model import RateModel, check_arguments, unsupported
from smcjs._inference.optimisers import optimiser_options
from smcjs._numerics.arrays import Array
from smcjs._numerics.basis import Basis
from smcjs._numerics.optimise import Optimum, maximise
from smcjs._numerics.search import is_small, is_sparse, restarted
from smcjs._parallel import one_thread

_MARGINAL = "the marginal likelihood is not a sum over animals; use loglike(params, random_sd)."


class _Joint(CJS):
    """The model with each random effect as a coefficient, in its own units."""

    def __init__(self, fixed: CJS, *args: Any, **kwargs: Any) -> None:
        self._fixed_bases = fixed._likelihood.bases
        super().__init__(fixed.capture_data, *args, **kwargs)

    def _build_likelihood(self) -> CJSLikelihood:
        bases = [
            Basis.joined([basis, Basis.identity(design.n_columns - len(basis.scale))])
            for basis, design in zip(self._fixed_bases, self._binding.designs, strict=True)
        ]
        return self._likelihood_of(self._binding, bases)


class MixedCJS(RateModel):
    """The Cormack-Jolly-Seber model with normal random intercepts.

    Parameters
    ----------
    data : CaptureData
    phi, p : str
        Formulas as for `CJS`, with terms such as ``(1|time)``, ``(1|time:site)``, the nested
        ``(1|region/site)``, or ``(1|time, by=species)``, which gives each species its own yearly
        effects and its own variance.
    phi_link, p_link : str
        "logit", "probit", "hazard", "cloglog" or "loglog".
    fix_phi, fix_p, context
        As for `CJS`.

    Attributes
    ----------
    variance_names : list of str
        The labels of `random_sd`, such as ``"phi.(1|time)"``.
    """

    _title = "Mixed Cormack-Jolly-Seber"
    _rebuilt = ("_whole", "_likelihood", "_marginal")

    def __init__(
        self,
        data: CaptureData,
        phi: str = "1",
        p: str = "1",
        *,
        phi_link: Any = "logit",
        p_link: Any = "logit",
        fix_phi: Fix = None,
        fix_p: Fix = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        data = as_capture_data(data, {})
        formulas = [
            MixedFormula(right_side(text, name), context or {}, data.variables)
            for name, text in (("phi", phi), ("p", p))
        ]
        self._terms: list[tuple[str, RandomTerm]] = [
            (name, term)
            for name, f in zip(("phi", "p"), formulas, strict=True)
            for term in f.random
        ]
        if not self._terms:
            raise ValueError("Neither formula has a random term such as (1|time). Use CJS.")
        options = {"phi_link": phi_link, "p_link": p_link, "fix_phi": fix_phi, "fix_p": fix_p}
        self._fixed = CJS(data, *(f.fixed_text for f in formulas), context=context, **options)
        for name, _ in self._terms:
            if not (link := self._fixed._rates[name].link).asymptotic:
                raise ValueError(
                    f"A normal effect can leave the range of the {link.name} link. Use logit."
                )
        if self._fixed._likelihood.limited:
            raise ValueError("MixedCJS cannot keep the identity or log link in range. Use logit.")
        self._joint = _Joint(self._fixed, *formulas, **options)
        self.variance_names = [f"{name}.{v}" for name, term in self._terms for v in term.variances]
        super().__init__(list(self._fixed._rates.values()), self._fixed.endog, self._fixed.nobs)

    @classmethod
    def from_formula(
        cls,
        phi: str = "1",
        p: str = "1",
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
        """Make the model from two formulas; the arguments are those of `CJS.from_formula`."""
        options = {"phi_link": phi_link, "p_link": p_link, "fix_phi": fix_phi, "fix_p": fix_p}
        check_arguments((phi, p), {})
        return cls(
            as_capture_data(data, {**data_options, "subset": subset}),
            phi,
            p,
            context=context,
            **options,
        )

    @property
    def capture_data(self) -> CaptureData:
        """The data."""
        return self._fixed.capture_data

    @property
    def formulas(self) -> dict[str, str]:
        """The formula of each rate."""
        return self._joint.formulas

    def loglike(self, params: Any, random_sd: Any = None) -> float:
        """Give the marginal ln L, by Laplace's approximation.

        Parameters
        ----------
        params : array_like
            The fixed effects.
        random_sd : array_like
            A standard deviation for each of `variance_names`.

        Returns
        -------
        float
        """
        if random_sd is None or np.size(random_sd) != len(self.variance_names):
            raise ValueError(f"loglike needs random_sd: one for each of {self.variance_names}.")
        if self._constraint is not None:
            return self._with_constraint_removed().loglike(params, random_sd)
        return self._marginal.evaluate(np.append(self._internal(params), random_sd), 0).value

    def _with_constraint_removed(self) -> Self:
        other = copy.copy(self)
        other._constraint = None
        return other

    def predict(self, params: Any, exog: Any = None, which: str | None = None) -> Array:
        """Give the probabilities that these fixed effects imply with the random effects at 0."""
        return self._fixed.predict(params, exog, which)

    def fit(
        self,
        maxiter: int = 200,
        *,
        start_params: Any = None,
        n_starts: int | None = None,
        use_t: bool | None = None,
        disp: bool = False,
        **options: Any,
    ) -> MixedResults:
        """Maximise the marginal likelihood, by Laplace's approximation on the exact Hessian.

        Parameters
        ----------
        maxiter : int
        start_params : array_like, optional
            The fixed effects to start from.
        n_starts : int, optional
            As for `CJS.fit`; by default one, or four if the data are sparse.
        use_t, disp, **options
            As for `CJS.fit`. There is one method, and no sandwich covariance.

        Returns
        -------
        MixedResults
        """
        optimiser_options(options, n_starts, passed_on=False)
        with one_thread():
            results = MixedResults(self, self._optimum(maxiter, start_params, n_starts), use_t)
        results._announce(disp)
        return results

    def sample(
        self,
        draws: int = 2000,
        *,
        tune: int = 400,
        chains: int = 4,
        seed: int | None = None,
        priors: Mapping[str, Any] | None = None,
        target_accept: float = 0.8,
        progress: bool = True,
    ) -> Posterior:
        """Sample the posterior by NUTS. Needs the extra ``bayes``.

        By default, each rate's fixed effects have a normal prior under which every independent
        pattern in the linear predictor has a root mean square of 2.5. A lone intercept is then
        normal(0, 2.5), and the units and origin of a covariate do not matter. Each standard
        deviation is half-normal with scale 1.5.

        Parameters
        ----------
        draws, tune : int
            For each chain: the draws kept, and those spent on tuning before them.
        chains : int
        seed : int, optional
        priors : dict, optional
            Distributions from ``scipy.stats`` by name: ``norm`` for a coefficient; ``halfnorm``,
            ``halfcauchy`` or ``expon`` for one of `variance_names`, or for all under "sd".
        target_accept : float
            Raise it towards 1 if there are divergences.
        progress : bool

        Returns
        -------
        Posterior

        Warns
        -----
        ConvergenceWarning
            Of divergences, an R-hat above 1.01 or an effective sample size below 400.
        """
        settings = {"draws": draws, "tune": tune, "chains": chains, "seed": seed}
        with one_thread():
            return Posterior(
                self, priors or {}, **settings, target_accept=target_accept, progress_bar=progress
            )

    def _refit(self, start_params: Any = None, **options: Any) -> MixedResults:
        return MixedResults(self, self._optimum(start_params=start_params), options.get("use_t"))

    def _optimum(
        self, maxiter: int = 200, start_params: Any = None, n_starts: int | None = None
    ) -> Optimum:
        self.__dict__.pop("_marginal", None)  # forget the last mode, so that a fit is repeatable
        marginal, n = self._marginal, self._likelihood.size
        start = np.append(self._first_point(start_params), marginal.start[n:])
        found = maximise(marginal.evaluate, start, marginal.metric, maxiter, 1e-9)
        if not found.converged and maxiter >= 100:
            # On a boundary, the noise of the determinant's differences can promise gains for ever.
            more = maximise(marginal.evaluate, found.z, marginal.metric, 20, 1e-9)
            stalled = more.at.value - found.at.value < 1e-6 and self._likelihood.n_extreme(
                more.z[:n]
            )
            found = more._replace(
                converged=bool(more.converged or stalled), iterations=maxiter + 20
            )
        if n_starts is None:
            n_starts = 4 if is_small(marginal.joint) and is_sparse(self._likelihood) else 1
        found = restarted(marginal, found, n_starts - 1, n_starts - 1, maxiter)
        if not np.isfinite(found.at.value):
            raise ValueError(
                "The random effects have no mode. Simplify the model, or use sample()."
            )
        sd = np.abs(found.z[n:])
        return found._replace(z=np.append(found.z[:n], np.where(sd < 2e-3 * marginal.units, 0, sd)))

    @cached_property
    def _random(self) -> Array:
        """Mark the random effects among the joint model's coefficients."""
        return ~np.isin(self._joint.exog_names, self.exog_names)

    @cached_property
    def _marginal(self) -> Marginal:
        self._need_data()
        joint, scales = (
            self._joint._likelihood,
            dict(zip(self._rates, self._likelihood.scales, strict=True)),
        )
        if self._constraint is not None:
            rows = np.zeros((len(self._constraint[0]), len(self._random)))
            rows[:, ~self._random] = self._constraint[0]
            joint = joint.constrained(rows, self._constraint[1])
        random = joint.basis.outward[self._random].argmax(axis=1)
        starts = np.cumsum([0, *(len(term.variances) for _, term in self._terms)])
        group = np.concatenate(
            [start + t.variance for start, (_, t) in zip(starts, self._terms, strict=False)]
        )
        units = np.array([scales[name].unit for name, term in self._terms for _ in term.variances])
        return Marginal(joint, self._likelihood, random, group, units)

    def _on(self, data: CaptureData) -> Self:
        """Give the same model for other records of these animals."""
        other = copy.copy(self)
        other._fixed, other._joint = self._fixed._on(data), copy.copy(self._joint)
        other._joint._fixed_bases = other._fixed._likelihood.bases
        other._joint = other._joint._on(data)
        return other

    def _without_data(self) -> MixedCJS:
        slim: Any = super()._without_data()
        slim._fixed, slim._joint = self._fixed._without_data(), self._joint._without_data()
        return slim

    def _build_likelihood(self) -> CJSLikelihood:
        return self._fixed._likelihood

    def _cells(self, which: str, listed: Sequence[str] = ()) -> pd.DataFrame:
        return self._joint._cells(which, listed)

    def _predictor(self, which: str) -> Any:
        return self._joint._rates[which]

    def _joint_cells(
        self, which: str, models: Sequence[RateModel], listed: Sequence[str] = (), most: int = 0
    ) -> list[pd.DataFrame]:
        return self._fixed._joint_cells(which, models, listed, most)

    def _known_alive(self, which: str) -> tuple[pd.DataFrame, Array]:
        return self._joint._known_alive(which)

    def _null(self) -> CJS:
        return self._fixed._null()

    def _source(self) -> tuple[object, Array]:
        return self._fixed._source()

    def _reads_as(self, other: Any, effects: Array) -> bool:
        return self._fixed._reads_as(other, effects)

    def _conditional(self, effects: Array) -> tuple[CJS, Array]:
        params = np.zeros(len(effects))
        params[~self._random], params[self._random] = np.split(effects, [self.nparams])
        return self._joint, params

    def _cautions(self) -> list[str]:
        return self._fixed._cautions()

    def _fingerprint(self) -> Array:
        return self._fixed._fingerprint()

    def _counts(self) -> list[tuple[str, str]]:
        return self._fixed._counts()

    def _notes(self) -> list[str]:
        few = [
            f"{name}.{t.expression}" for name, t in self._terms if np.bincount(t.variance).min() < 5
        ]
        note = (
            f"A variance of {', '.join(few)} rests on fewer than 5 levels, so it is poorly known."
        )
        return self._fixed._notes() + [note] * bool(few)

    def _check_contains(self, smaller: RateModel, estimates: Array) -> None:
        mine = {(name, frozenset(term.names)): term.by for name, term in self._terms}
        for name, term in smaller._terms if isinstance(smaller, MixedCJS) else ():
            key = (name, frozenset(term.names))
            same_link = smaller._rates[name].link == self._rates[name].link
            if key not in mine or term.by not in (None, mine[key]) or not same_link:
                raise ValueError(
                    f"{smaller!r} is not nested in {self!r}. Compare them by AIC instead."
                )
        fixed = smaller._fixed_part() if isinstance(smaller, MixedCJS) else smaller
        self._fixed_part()._check_contains(fixed, estimates)

    def _fixed_part(self) -> CJS:
        if self._constraint is None:
            return self._fixed
        return self._fixed._with_constraint(*self._constraint)

    def _extra_variances(self, smaller: RateModel) -> bool:
        return len(self._terms) > len(getattr(smaller, "_terms", ()))

    nloglike = unsupported("nloglike", "use loglike(params, random_sd).")
    score = unsupported("score", "it would need the standard deviations too; use fit().")
    hessian = unsupported("hessian", "use cov_params() of the results.")
    information = unsupported("information", "use cov_params() of the results.")
    loglikeobs = unsupported("loglikeobs", _MARGINAL)
    score_obs = unsupported("score_obs", _MARGINAL)
    _scores_by_animal = unsupported("A sandwich covariance", _MARGINAL)
    _saturated_loglike = unsupported("deviance", "a mixed model has no saturated model; use llf.")
