"""Link functions.

The forward functions are statsmodels'. The inverses are written out here, because the
likelihood needs 1 - probability to full precision and both derivatives from one exponential.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr
from statsmodels.genmod.families import links as sm_links

from smcjs._core.arrays import Array
from smcjs._core.kernel import TINY, Rate
from smcjs._errors import listing


@dataclass(frozen=True)
class Link:
    """A link, and the range of linear predictors that it allows."""

    name: str
    forward: Callable[[Array], Array]
    rate: Callable[[Array], Rate]
    low: float = -np.inf
    high: float = np.inf

    @property
    def limited(self) -> bool:
        """Whether some linear predictors give no probability."""
        return self.high < np.inf

    @property
    def asymptotic(self) -> bool:
        """Whether 0 and 1 are reached only at infinity."""
        return not self.limited and self.name != "sine"

    def inverse(self, eta: Array) -> Array:
        """Give the probability, exactly 0 or 1 at the ends."""
        value = self.rate(np.asarray(eta, dtype=float)).value
        return np.where(value < 1e-100, 0.0, value)

    def branch(self, eta: Array) -> tuple[Array, Array]:
        """Give the ends of the stretch around `eta` on which the link is one to one."""
        if self.name == "sine":
            middle = np.pi * np.rint(eta / np.pi)
            return middle - np.pi / 2, middle + np.pi / 2
        return np.full(np.shape(eta), self.low), np.full(np.shape(eta), self.high)


def over_interval(rate: Rate, length: Array) -> Rate:
    """Raise a rate per unit of time to the length of its interval."""
    log = np.log(rate.value) * length
    value = np.maximum(np.exp(log), TINY)
    relative = rate.slope / rate.value
    bend = value * length * ((length - 1) * relative**2 + rate.bend / rate.value)
    return Rate(value, np.maximum(-np.expm1(log), TINY), value * length * relative, bend)


def _logit(eta: Array) -> Rate:
    odds = np.exp(np.minimum(np.maximum(eta, -290.0), 290.0))
    complement = np.reciprocal(odds + 1.0)
    value = odds * complement
    slope = value * complement
    return Rate(value, complement, slope, slope * (complement - value))


def _probit(eta: Array) -> Rate:
    eta = np.clip(eta, -24, 24)
    slope = np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)
    return Rate(ndtr(eta), ndtr(-eta), slope, -eta * slope)


def _cloglog(eta: Array) -> Rate:
    hazard = np.exp(np.clip(eta, -290, np.log(290)))
    complement = np.exp(-hazard)
    slope = hazard * complement
    return Rate(-np.expm1(-hazard), complement, slope, slope * (1 - hazard))


def _hazard(eta: Array) -> Rate:
    death = _cloglog(eta)
    return Rate(death.complement, death.value, -death.slope, -death.bend)


def _loglog(eta: Array) -> Rate:
    mirrored = _hazard(-eta)
    return mirrored._replace(slope=-mirrored.slope)


def _log(eta: Array) -> Rate:
    eta = np.clip(eta, -290, 0)
    value = np.exp(eta)
    return Rate(value, np.maximum(-np.expm1(eta), TINY), value, value)


def _identity(eta: Array) -> Rate:
    value, complement = np.clip(eta, TINY, 1), np.clip(1 - eta, TINY, 1)
    return Rate(value, complement, np.ones_like(eta), np.zeros_like(eta))


def _sine(eta: Array) -> Rate:
    sine, cosine = np.sin(eta / 2 + np.pi / 4), np.cos(eta / 2 + np.pi / 4)
    value, complement = np.maximum(sine**2, TINY), np.maximum(cosine**2, TINY)
    return Rate(value, complement, sine * cosine, (complement - value) / 2)


def _log_hazard(probability: Array) -> Array:
    return -sm_links.LogLog()(probability)


def _arcsine(probability: Array) -> Array:
    return np.arcsin(2 * probability - 1)


LINKS = {
    link.name: link
    for link in (
        Link("logit", sm_links.Logit(), _logit),
        Link("identity", sm_links.Identity(), _identity, 0.0, 1.0),
        Link("log", sm_links.Log(), _log, high=0.0),
        Link("hazard", _log_hazard, _hazard),
        Link("cloglog", sm_links.CLogLog(), _cloglog),
        Link("loglog", sm_links.LogLog(), _loglog),
        Link("probit", sm_links.Probit(), _probit),
        Link("sine", _arcsine, _sine),
    )
}


def get_link(link: object, argument: str) -> Link:
    """Find a link by its name, or by an instance of statsmodels' class."""
    for known in LINKS.values():
        if isinstance(link, sm_links.Link) and type(link) is type(known.forward):
            return known
    if isinstance(link, str) and link.lower() in LINKS:
        return LINKS[link.lower()]
    raise ValueError(f"{argument} must be one of {listing(LINKS)}; got {link!r}.")
