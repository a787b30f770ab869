"""What we use of nutpie: sampling a density written in Python, which it does not export."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smcjs._errors import import_extra

Vector = NDArray[Any]


def sample(
    density: Callable[[Vector], tuple[float, Vector]],
    start: Vector,
    expand: Callable[[Vector], dict[str, Vector]],
    labels: Mapping[str, tuple[str, Sequence[str]]],
    settings: Mapping[str, Any],
) -> Any:
    """Run NUTS from around `start`. `labels` has each expanded vector's dimension and labels."""
    nutpie = import_extra("nutpie", "bayes")
    compiled = nutpie.compiled_pyfunc.from_pyfunc(
        len(start),
        lambda: density,
        lambda *seeds: expand,
        [np.dtype(float)] * len(labels),
        [(len(own),) for _, own in labels.values()],
        list(labels),
        coords=dict(labels.values()),
        dims={name: (dimension,) for name, (dimension, _) in labels.items()},
        make_initial_point_fn=lambda seed: (
            start + np.random.default_rng(seed).uniform(-1.5, 1.5, len(start))
        ),
    )
    # The density holds Python's lock, so chains in threads would only wait for each other.
    sampler = nutpie.sample(compiled, cores=1, save_warmup=False, blocking=False, **settings)
    try:
        return sampler.wait()
    except BaseException:  # left to itself, nutpie answers Ctrl-C with a trace padded with NaN
        sampler.cancel()
        raise
