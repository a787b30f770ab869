"""Simulating tag-loss data bird by bird, with no use of the cell probabilities."""

from collections.abc import Sequence

import numpy as np

from smcjs._errors import DataError
from smcjs._families.tag_loss.likelihood import NEVER, SIGHTED, WITH_COLLAR, WITHOUT_COLLAR
from smcjs._numerics.arrays import Array, is_whole, tally


def simulate_counts(
    released: Array, cohort: Array, rates: Sequence[Array], rng: np.random.Generator
) -> Array:
    """Draw counts; `rates` are S, P, g and f by (year, release)."""
    lives, keeps, seen, found = rates
    if not is_whole(released) or (released < 0).any():
        raise DataError("Simulation needs whole numbers of birds. Round the releases.")
    after = np.arange(len(lives))[:, None] >= cohort
    if ((np.maximum(lives, seen) + found)[after] > 1 + 1e-9).any():
        raise DataError("survival + recovery and sighting + recovery may not exceed 1.")
    release = np.repeat(np.arange(len(cohort)), np.rint(released).astype(np.int64))
    n = len(release)
    fate, year = np.full(n, NEVER), np.zeros(n, dtype=np.int64)
    alive, collar = np.zeros(n, dtype=bool), np.ones(n, dtype=bool)
    for t in range(len(lives)):
        alive |= cohort[release] == t
        f, chance = found[t, release], rng.random(n)
        recovered = alive & (chance < f)
        sighted = alive & collar & ~recovered & (chance < f + seen[t, release])
        fate[recovered] = np.where(collar[recovered], WITH_COLLAR, WITHOUT_COLLAR)
        fate[sighted], year[recovered | sighted] = SIGHTED, t
        alive &= ~recovered & (rng.random(n) * (1 - f) < lives[t, release])
        collar &= ~alive | (rng.random(n) < keeps[t, release])
    return tally((NEVER + 1, len(lives), len(cohort)), (fate, year, release), np.ones(n))
