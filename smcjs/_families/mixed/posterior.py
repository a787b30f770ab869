"""Sampling a mixed model with nutpie, and summarising the draws."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smcjs._design.classes import Classes, classify
from smcjs._design.rates import Rows
from smcjs._errors import (
    ConfoundingWarning,
    DataWarning,
    check_fraction,
    import_extra,
    listing,
    warn,
)
from smcjs._families.mixed.density import LogPosterior
from smcjs._families.mixed.priors import Priors
from smcjs._inference.model import as_frame
from smcjs._inference.prediction import estimate_table
from smcjs._numerics.arrays import Array
from smcjs._numerics.geometry import CONFOUNDED, FIXED, OK
from smcjs._numerics.likelihood import Value
from smcjs._numerics.optimise import maximise
from smcjs._plots import rates as plots

if TYPE_CHECKING:
    from smcjs._families.mixed.model import MixedCJS

_MOST_R_HAT, _LEAST_ESS = 1.01, 400


def log_posterior(model: MixedCJS, priors: Priors) -> LogPosterior:
    """Make the density, with its coordinates chosen at the approximate posterior mode."""
    marginal, n = model._marginal, model._likelihood.size

    def approximate(psi: Array) -> Value:
        # With a gamma(2) prior standing in for the real one, which keeps each sd away from 0.
        if (psi[n:] <= 0).any() or not np.isfinite((at := marginal.evaluate(psi)).value):
            return Value(-np.inf)
        away, sd = psi[:n] - priors.mean, psi[n:]
        at.hessian[:n, :n] -= priors.precision
        at.hessian[n:, n:] -= np.diag(sd**-2.0)
        value = (
            at.value - away @ priors.precision @ away / 2 + (np.log(sd) - sd / marginal.units).sum()
        )
        return Value(
            value,
            at.gradient + np.append(-priors.precision @ away, 1 / sd - 1 / marginal.units),
            at.hessian,
        )

    psi = maximise(approximate, marginal.start, marginal.metric, 50, 1e-4).z
    mode = marginal.mode(psi)
    z = (
        marginal.joint.basis.inward[:, ~model._random] @ model.start_params
        if mode is None
        else mode.z
    )
    sizes = [len(term.variance) for _, term in model._terms]
    return LogPosterior(marginal, sizes, priors.mean, priors.precision, priors.of_sd, z, psi[n:])


def _sample(model: MixedCJS, density: LogPosterior, settings: Mapping[str, Any]) -> Any:
    nutpie = import_extra("nutpie", "bayes")
    outward, random = model._joint._likelihood.basis.outward, model._random
    to_fixed, to_random = outward[~random], outward[random]

    def expand(x: Array) -> dict[str, Array]:
        sd, z = density.unpack(x)
        return {"params": to_fixed @ z, "random_sd": sd, "random_effects": to_random @ z}

    coords = {
        "coefficient": list(model.exog_names),
        "term": model.variance_names,
        "effect": np.array(model._joint.exog_names)[random].tolist(),
    }
    names = ["params", "random_sd", "random_effects"]
    compiled = nutpie.compiled_pyfunc.from_pyfunc(
        density.size,
        lambda: density,
        lambda *seeds: expand,
        [np.dtype(float)] * 3,
        [(len(labels),) for labels in coords.values()],
        names,
        coords=coords,
        dims={name: (dim,) for name, dim in zip(names, coords, strict=True)},
        make_initial_point_fn=lambda seed: (
            density.start + np.random.default_rng(seed).uniform(-1.5, 1.5, density.size)
        ),
    )
    # The density holds Python's lock, so chains in threads would only wait for each other.
    sampler = nutpie.sample(compiled, cores=1, save_warmup=False, blocking=False, **settings)
    try:
        return sampler.wait()
    except BaseException:  # left to itself, nutpie answers Ctrl-C with a trace padded with NaN
        sampler.cancel()
        raise


class Posterior:
    """Draws from the posterior, as `MixedCJS.sample` returns them.

    Attributes
    ----------
    params, random_sd, random_effects : DataFrame
        A row for each draw, chain after chain.
    priors : DataFrame
        Each parameter's marginal prior.
    n_divergent : int
    """

    def __init__(self, model: MixedCJS, priors: Mapping[str, Any], **settings: Any) -> None:
        check_fraction("target_accept", settings["target_accept"])
        if settings["draws"] < 10 or settings["tune"] < 10 or settings["chains"] < 1:
            raise ValueError("sample needs at least 10 draws, 10 tuning steps and 1 chain.")
        model.__dict__.pop("_marginal", None)  # forget the last mode, so that a seed is repeatable
        self.model, chosen = model, Priors(model, priors)
        self.priors = chosen.table
        self._trace = _sample(model, log_posterior(model, chosen), settings)
        self.params, self.random_sd, self.random_effects = (
            pd.DataFrame(
                draws.values.reshape(-1, draws.shape[2]),
                columns=draws[draws.dims[2]].values.tolist(),
            )
            for draws in (
                self._trace["posterior"][name] for name in ("params", "random_sd", "random_effects")
            )
        )
        complete = len(self.params) == settings["chains"] * settings["draws"]
        if not complete or self.params.isna().any(axis=None):
            raise KeyboardInterrupt("Sampling stopped before all the draws were made.")
        self.n_divergent = int(self._trace["sample_stats"]["diverging"].sum())
        self._chains = settings["chains"]
        self._announce()

    def to_arviz(self) -> Any:
        """Give the draws and the sampler's statistics as ArviZ data."""
        return self._trace

    @cached_property
    def _mixing(self) -> pd.DataFrame:
        arviz = import_extra("arviz", "bayes")
        draws = self._draws(True)
        chains = draws.to_numpy().T.reshape(draws.shape[1], self._chains, -1)
        halves = (
            chains
            if self._chains > 1
            else chains[:, :, : chains.shape[2] // 2 * 2].reshape(len(chains), 2, -1)
        )
        columns = {
            "ess_bulk": [float(arviz.ess(chain, method="bulk")) for chain in chains],
            "ess_tail": [
                float(arviz.ess(chain, method="tail", prob=(0.05, 0.95))) for chain in chains
            ],
            "r_hat": [float(arviz.rhat(chain)) for chain in halves],
        }
        return pd.DataFrame(columns, draws.columns)

    def _draws(self, effects: bool) -> pd.DataFrame:
        return pd.concat([self.params, self.random_sd, *[self.random_effects] * effects], axis=1)

    def _unidentified(self, rows: Array) -> Array:
        """Mark the contrasts of the fixed effects that only the prior determines."""
        return self.model._structure.confounds(rows @ self._outward)

    @cached_property
    def _outward(self) -> Array:
        return self.model._likelihood.basis.outward

    def _announce(self) -> None:
        mixing = self._mixing
        for caution in self.model._cautions():
            warn(caution, DataWarning)
        if self.n_divergent:
            message = f"{self.n_divergent} draws diverged, so the posterior may be biased."
            warn(f"{message} Raise target_accept.", ConvergenceWarning)
        good = (mixing["r_hat"] <= _MOST_R_HAT) & (
            mixing[["ess_bulk", "ess_tail"]].min(axis=1) >= _LEAST_ESS
        )
        if not good.all():
            warn(
                f"The chains mix poorly for {listing(mixing.index[~good], 4)}: R-hat is above "
                f"{_MOST_R_HAT} or the effective sample size below {_LEAST_ESS}. Raise draws.",
                ConvergenceWarning,
            )
        if (loose := self._unidentified(np.eye(self.params.shape[1]))).any():
            names = listing(self.params.columns[loose], 6)
            warn(
                f"The data cannot separate {names}; their posterior reflects the prior.",
                ConfoundingWarning,
            )

    def summary(self, alpha: float = 0.05, *, effects: bool = False) -> pd.DataFrame:
        """Summarise the fixed effects and the standard deviations.

        Parameters
        ----------
        alpha : float
        effects : bool
            Include the random effects.

        Returns
        -------
        DataFrame
            ``median``, ``sd``, the equal-tailed ``lower`` and ``upper``, ``ess_bulk``,
            ``ess_tail`` and ``r_hat``.
        """
        draws = self._draws(effects)
        median, lower, upper = credible(draws.to_numpy(), alpha)
        table = pd.DataFrame({"median": median, "sd": draws.std(), "lower": lower, "upper": upper})
        return table.join(self._mixing)

    def probabilities(
        self, which: str = "phi", exog: Any = None, *, alpha: float = 0.05, by_class: bool = False
    ) -> pd.DataFrame:
        """Give posterior medians, standard deviations and credible intervals of a rate.

        The arguments and the table are those of `MixedResults.probabilities`.
        """
        model = self.model
        rate = model._predictor(model._rate(which).name)
        listed = rate.classed * by_class
        labels = frame = model._cells(rate.name, listed) if exog is None else as_frame(exog)
        if by_class:
            labels, example, _ = classify(frame, [rate], [frame]).merged()
            frame = frame.iloc[example]
        draws = pd.concat([self.params, self.random_effects], axis=1)[model._joint.exog_names]
        own = draws.to_numpy()[:, model._joint._parts[rate.name]]
        rows, offset, fixed = Rows.joined(rate.rows(frame))
        pieces = []
        for part in np.array_split(np.arange(len(rows)), 1 + len(rows) // 500):
            values = np.where(
                np.isnan(fixed[part]),
                rate.link.inverse(own @ rows[part].T + offset[part]),
                fixed[part],
            )
            pieces.append([values.std(axis=0, ddof=1), *credible(values, alpha)])
        contrasts = np.zeros((len(rows), model.nparams))
        contrasts[:, model._parts[rate.name]] = rows[
            :, : len(model._rates[rate.name].formula.columns)
        ]
        status = np.select(
            [~rows.any(axis=1), self._unidentified(contrasts)], [FIXED, CONFOUNDED], OK
        )
        se, median, lower, upper = np.where(status == CONFOUNDED, np.nan, np.hstack(pieces))
        return estimate_table(labels, median, se, (lower, upper), status)

    def plot(
        self,
        which: str = "phi",
        *,
        x: str | None = None,
        truth: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Plot medians and credible intervals, as in Figure 1 of Marriner and Howell.

        Parameters
        ----------
        which, x, alpha, ax
            As in `CJSResults.plot`.
        truth : sequence, optional
            The true value for each row of `probabilities`, if the data were simulated.

        Returns
        -------
        Axes
        """
        rate = self.model._predictor(self.model._rate(which).name)
        frame = self.model._cells(rate.name, rate.classed * (truth is None))
        classes = classify(frame, [rate], [frame])
        if truth is not None or (x in frame and x not in classes.labels):
            classes = Classes.of_cells(frame)
        table = self.probabilities(which, frame.iloc[classes.example], alpha=alpha)
        truth = None if truth is None else np.broadcast_to(truth, len(frame))[classes.example]
        return plots.estimates(classes, table, rate.name, x, ax, truth)

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.3f}".format)

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:.3f}".format)


def credible(draws: Array, alpha: float) -> Array:
    """Give each column's median and equal-tailed limits."""
    check_fraction("alpha", alpha)
    return np.quantile(draws, [0.5, alpha / 2, 1 - alpha / 2], axis=0)
