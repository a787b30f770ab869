"""The mixed model on some data: a CJS model, and the same with its effects as coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from smcjs._data.captures import Captures
from smcjs._data.covariates import Covariates, Variable
from smcjs._design.rates import RateSpec
from smcjs._design.strata import Strata
from smcjs._families.cjs.chunks import CJSLikelihood
from smcjs._families.cjs.spec import CJSSpec
from smcjs._families.mixed.grouping import group_sizes
from smcjs._families.mixed.likelihood import Marginal
from smcjs._families.mixed.terms import MixedFormula, RandomTerm
from smcjs._inference.spec import Description, Spec
from smcjs._numerics.arrays import Array
from smcjs._numerics.basis import Basis
from smcjs._numerics.optimise import Callback, Optimum, maximise
from smcjs._numerics.search import is_small, is_sparse, restarted

_SMALL_GROUP = 10  # animals
NO_MODE = "The random effects have no mode. Simplify the model, or use sample()."
NOT_A_SUM = "the marginal likelihood is not a sum over animals; use loglike(params, random_sd)."


class MixedCJSSpec(Spec[Captures, CJSLikelihood]):
    """`rates` and `likelihood` are those of the fixed part; `marginal` is what a fit maximises."""

    title = "Mixed Cormack-Jolly-Seber"
    observation = CJSSpec.observation

    def __init__(self, fixed: CJSSpec, joint: CJSSpec) -> None:
        super().__init__(fixed.data if fixed.has_data else None, list(fixed.rates.values()))
        self.fixed, self.joint = fixed, joint
        self.terms: list[tuple[str, RandomTerm]] = [
            (name, term)
            for name, rate in joint.rates.items()
            if isinstance(rate.formula, MixedFormula)
            for term in rate.formula.random
        ]

    @property
    def model_name(self) -> str:
        """The name of the user's class."""
        return "MixedCJS"

    @property
    def fixed_part(self) -> CJSSpec:
        """The model without its random effects."""
        return (
            self.fixed if self.constraint is None else self.fixed.with_constraint(self.constraint)
        )

    @property
    def conditional(self) -> CJSSpec:
        """The model with each random effect as a coefficient, in its own units."""
        joint = self.joint
        if joint.bases is None and joint.has_data:
            joint.bases = [
                Basis.joined([basis, Basis.identity(design.n_columns - len(basis.scale))])
                for basis, design in zip(
                    self.unconstrained.bases, joint.binding.designs, strict=True
                )
            ]
        return joint

    @cached_property
    def random(self) -> Array:
        """Mark the random effects among the coefficients of `conditional`."""
        return ~np.isin(self.conditional.names, self.names)

    @property
    def effect_order(self) -> Array:
        """For each coefficient of `conditional`: its place, with the random effects put last."""
        return np.argsort(np.argsort(self.random, kind="stable"))

    @property
    def random_terms(self) -> dict[tuple[str, frozenset[str]], str | None]:
        """For each (rate, grouping variables): the variable with a variance for each level."""
        return {(name, frozenset(term.names)): term.by for name, term in self.terms}

    @property
    def variance_names(self) -> list[str]:
        """The labels of the standard deviations."""
        return [f"{name}.{variance}" for name, term in self.terms for variance in term.variances]

    @cached_property
    def marginal(self) -> Marginal:
        """The likelihood with the effects integrated out. It starts from its last mode."""
        joint = self.conditional.likelihood
        if self.constraint is not None:
            rows = np.zeros((len(self.constraint[0]), len(self.random)))
            rows[:, ~self.random] = self.constraint[0]
            joint = joint.constrained(rows, self.constraint[1])
        random = joint.basis.outward[self.random].argmax(axis=1)
        return Marginal(joint, self.likelihood, random, self.variance_of_effect, self.sd_units)

    @property
    def variance_of_effect(self) -> Array:
        """For each random effect, its place in `variance_names`."""
        starts = np.cumsum([0, *(len(term.variances) for _, term in self.terms)])
        return np.concatenate(
            [s + t.variance for s, (_, t) in zip(starts, self.terms, strict=False)]
        )

    @property
    def sd_units(self) -> Array:
        """For each standard deviation, the size that is worth about one logit."""
        scales = dict(zip(self.rates, self.likelihood.scales, strict=True))
        return np.array([scales[name].unit for name, term in self.terms for _ in term.variances])

    @property
    def sampled(self) -> MixedCJSSpec:
        """The model as the sampler takes it, with every effect in `conditional`."""
        return self

    def marginal_loglike(self, psi: Array) -> float:
        """Give the marginal ln L."""
        return self.marginal.evaluate(psi, 0).value

    def fresh_marginal(self) -> Marginal:
        """Give it without its last mode, so that a fit or a seed is repeatable."""
        self.__dict__.pop("marginal", None)
        return self.marginal

    def maximise(
        self,
        z: Array | None = None,
        maxiter: int | None = None,
        callback: Callback = None,
        n_starts: int | None = None,
    ) -> Optimum:
        """Maximise over the fixed coordinates, from z, and then the standard deviations."""
        marginal, n, limit = (
            self.fresh_marginal(),
            self.likelihood.size,
            200 if maxiter is None else maxiter,
        )
        start = marginal.start if z is None else np.append(z, marginal.start[n:])
        found = maximise(marginal.evaluate, start, marginal.metric, limit, 1e-9)
        if not found.converged and limit >= 100:
            # On a boundary, the noise of the determinant's differences can promise gains for ever.
            more = maximise(marginal.evaluate, found.z, marginal.metric, 20, 1e-9)
            stalled = more.at.value - found.at.value < 1e-6 and self.likelihood.n_extreme(
                more.z[:n]
            )
            found = more._replace(converged=bool(more.converged or stalled), iterations=limit + 20)
        if n_starts is None:
            n_starts = 4 if is_small(marginal.joint) and is_sparse(self.likelihood) else 1
        found = restarted(marginal, found, n_starts - 1, n_starts - 1, limit)
        if not np.isfinite(found.at.value):
            raise ValueError(NO_MODE)
        return found._replace(z=self.tidied(found.z))

    def tidied(self, psi: Array) -> Array:
        """Drop the signs of the standard deviations, and make the tiny ones 0."""
        z, sd = np.split(psi, [self.likelihood.size])
        return np.append(z, np.where(np.abs(sd) < 2e-3 * self.sd_units, 0, np.abs(sd)))

    def check(self) -> None:
        """Refuse what the fixed part refuses, and links that a normal effect could leave."""
        self.fixed.check()
        for name, _ in self.terms:
            if not (link := self.rates[name].link).asymptotic:
                raise ValueError(
                    f"A normal effect can leave the range of the {link.name} link. Use logit."
                )
        if self.likelihood.limited:
            raise ValueError("MixedCJS cannot keep the identity or log link in range. Use logit.")
        _ = self.conditional

    def describe(self) -> Description:
        """Add a note on variances that rest on few levels."""
        counts, notes = self.fixed.describe()
        few = [
            f"{name}.{t.expression}" for name, t in self.terms if np.bincount(t.variance).min() < 5
        ]
        note = (
            f"A variance of {', '.join(few)} rests on fewer than 5 levels, so it is poorly known."
        )
        return Description(counts, notes + [note] * bool(few))

    def known_alive(self, rate: RateSpec) -> tuple[Strata, Array]:
        """Count as the CJS model does, in strata that the random terms split too."""
        return self.conditional.known_alive(rate)

    def by_observation(self, likelihood: CJSLikelihood, z: Array, order: int) -> Array:
        """Refuse."""
        raise NotImplementedError(f"Scores by animal are not available: {NOT_A_SUM}")

    def saturated_loglike(self) -> float:
        """Refuse."""
        raise NotImplementedError(
            "deviance is not available: a mixed model has no saturated model; use llf."
        )

    def with_data(self, data: Captures | None) -> Self:
        """Give the same model, with the same columns and effects, for other data or for none."""
        other = super().with_data(data)
        other.fixed, other.joint = self.fixed.with_data(data), self.joint.with_data(data)
        return other

    def detached(self) -> Self:
        """Give the model without its data; `attached` puts the same data back."""
        other = super().detached()
        other.fixed.bases = self.fixed.bases
        return other

    def attached(self, data: Captures) -> Self:
        """Undo `detached`."""
        other = super().attached(data)
        other.fixed.bases = self.fixed.bases
        return other

    def saved(self) -> dict[str, Any]:
        """Give it as plain values."""
        joint = [rate.saved() for rate in self.joint.rates.values()]
        return {**self.fixed_part.saved(), "joint_rates": joint}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Self:
        """Take back what `saved` gave."""
        fixed = CJSSpec.restored({**saved, "constraint": None})
        rates = [RateSpec.restored(rate, MixedFormula) for rate in saved["joint_rates"]]
        spec = cls(fixed, CJSSpec(fixed.data if fixed.has_data else None, rates))
        spec.constraint = saved["constraint"]
        return spec

    # The rest is the fixed part's.

    @property
    def covariates(self) -> Covariates:
        """See `CJSSpec`."""
        return self.fixed.covariates

    def build_likelihood(self, bases: Sequence[Basis] | None) -> CJSLikelihood:
        """See `CJSSpec`."""
        return self.fixed.unconstrained

    def layout(self, rate: RateSpec, variables: Sequence[Variable]) -> tuple[Strata, Array]:
        """See `CJSSpec`."""
        return self.conditional.layout(rate, variables)

    def observations(self) -> tuple[Array, float]:
        """See `CJSSpec`."""
        return self.fixed.observations()

    def fingerprint(self) -> Array:
        """See `CJSSpec`."""
        return self.fixed.fingerprint()

    def cautions(self) -> list[str]:
        """Add the terms whose groups are too small for Laplace's approximation."""
        cautions = self.fixed.cautions()
        for name, term in self.terms:
            sizes = group_sizes(self.data, term)
            if sizes is not None and (size := np.median(sizes)) < _SMALL_GROUP:
                others = any(set(own.names) != set(term.names) for _, own in self.terms)
                remedy = "sample()" if others else 'quadrature: fit(nodes="auto")'
                cautions.append(
                    f"The groups of {name}.{term.expression} are small, with a median size of "
                    f"{size:g}. Laplace's approximation is then poor, and tends to make the "
                    f"standard deviation too small. Use {remedy}."
                )
        return cautions

    def expected_under(self, other: Self, params: Array) -> tuple[CJSLikelihood, float]:
        """See `CJSSpec`."""
        return self.fixed.expected_under(other.fixed, params)

    def saved_data(self) -> dict[str, Any]:
        """See `CJSSpec`."""
        return self.fixed.saved_data()

    @classmethod
    def restored_data(cls, saved: Mapping[str, Any]) -> Captures:
        """See `CJSSpec`."""
        return CJSSpec.restored_data(saved)
