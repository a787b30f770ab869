"""The types of the arguments that many public methods share."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from smcjs._borrowed.statsmodels import links

Coefficients: TypeAlias = ArrayLike | pd.Series
Hypothesis: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]
LinkLike: TypeAlias = str | links.Link
NewData: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, ArrayLike]
Subset: TypeAlias = str | ArrayLike | Callable[[pd.DataFrame], ArrayLike]
