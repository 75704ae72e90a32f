"""The likelihood's model written out, and integrated over the true x on a fine grid."""

import numpy as np
from scipy import special, stats

from sklearn_eiv._estimators.base import read_rows
from sklearn_eiv._input.per_row import Data, RowArguments


def joint(x, w, y, mean, scatter, x_sd, y_sd, xy_corr, limit):
    """Return the chance of one row's readings at each true x, where the curve has this `mean`."""
    mean = mean + xy_corr * y_sd / x_sd * (w - x)
    law = stats.norm(mean, np.sqrt(scatter**2 + y_sd**2 * (1 - xy_corr**2)))
    return stats.norm.pdf(w, x, x_sd) * {0: law.pdf, 1: law.cdf, -1: law.sf}[limit](y)


def chances(model, X, y, rows):
    """Return a grid of x, and each row's chance there as a usual row and as an outlier.

    Only the law of X is read from inside the model, in its own units.
    """
    estimate, units = model._curve.estimate, model._curve.units
    law, standard = (
        estimate.law,
        read_rows(model, Data(X, y, RowArguments(**rows)), needs="all")[0].take(),
    )
    position = law.position(standard)
    weights = special.softmax(law.log_weights.T @ law.features(position, standard.z), axis=0)
    scales = np.broadcast_to(position.spread, len(y))
    x = np.linspace(X[:, 0].min() - 8, X[:, 0].max() + 8, 3001)
    variances = model.residual_variance_ + np.array(
        [0, units.y_scale**2 * estimate.outlier_variance]
    )
    limit = 1 * rows.get("upper_limit", 0 * y) - 1 * rows.get("lower_limit", 0 * y)
    found = np.empty((len(y), 2, len(x)))
    for i, (w, *z) in enumerate(X):
        centres = units.user_w(law.is_shifted * position.trend[i] + scales[i] * law.centres)
        prior = (
            stats.norm.pdf(x[:, None], centres, units.w_scale * scales[i] * law.sds) @ weights[:, i]
        )
        mean = model.predict(np.column_stack([x, np.tile(z, (len(x), 1))]))
        bars = [rows[name][i] for name in ("x_sd", "y_sd", "xy_corr")]
        for k, chance in enumerate([1 - estimate.outlier_fraction, estimate.outlier_fraction]):
            found[i, k] = (
                chance * prior * joint(x, w, y[i], mean, variances[k] ** 0.5, *bars, limit[i])
            )
    return x, found * (x[1] - x[0])
