"""The sampling error of a grid's margins, with what small studies make of it.

A margin of the indirect effect is close to a product β·α, of a factor that is the study's own and
one that all margins share.
"""

import numpy as np
from scipy import linalg

from .._types import Array
from .estimates import Estimates

#: The degrees of freedom with which the studies' sizes speak for their variances, and the
#: multiple of the median beyond which a noisy study says nothing of the others.
_PRIOR_DF, _OUTLYING = 100, 5


def factor_noise(margins: Estimates) -> float:
    """var(β) / β² for margins β·α, whose covariance off the diagonal is var(β)·α·α′."""
    products = np.outer(margins.values, margins.values)
    np.fill_diagonal(products, 0)
    size = (products**2).sum()
    return float((margins.covariance.matrix() * products).sum() / size) if size else 0.0


def given_the_mean(margins: Estimates, added: Array | None) -> float:
    """The χ² of the margins' differences, with their covariance conditional on their mean."""
    covariance = margins.covariance.matrix() + (0 if added is None else np.diag(added))
    distances = margins.values - margins.values.mean()
    return float(distances @ linalg.pinvh(covariance) @ distances)


def own_variances(margins: Estimates) -> tuple[Array, Array]:
    """The variance of each study's own error and its df, from its distance to the others."""
    n = len(margins.values)
    distances = margins.linear(np.eye(n) - 1 / n)
    squares = distances.se**2
    mean = squares.sum() / (n - 1)
    own = (squares - mean / n) / (1 - 2 / n) if n > 2 else np.full(n, mean)
    return np.maximum(own, squares / 4), distances.df


def shortfalls(margins: Estimates, rows: Array) -> Array:
    """What to add to variances that rest on few rows and are small for their study's size.

    A variance that came out small by chance would otherwise decide a test. None is lowered.
    """
    own, df = own_variances(margins)
    per_row = own * rows
    usual = np.minimum(per_row, _OUTLYING * np.median(per_row)).mean() / rows
    return np.maximum(usual - own, 0) * _PRIOR_DF / (_PRIOR_DF + df)
