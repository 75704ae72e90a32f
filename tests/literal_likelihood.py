"""The likelihood's model written out, and integrated over the true x on a fine grid."""

import numpy as np
from scipy import stats


def joint(x, w, y, mean, scatter, x_sd, y_sd, xy_corr, limit):
    """Return the chance of one row's readings at each true x, where the curve has this `mean`."""
    mean = mean + xy_corr * y_sd / x_sd * (w - x)
    law = stats.norm(mean, np.sqrt(scatter**2 + y_sd**2 * (1 - xy_corr**2)))
    return stats.norm.pdf(w, x, x_sd) * {0: law.pdf, 1: law.cdf, -1: law.sf}[limit](y)


def chances(model, X, y, rows):
    """Return a grid of x, and each row's chance there as a usual row and as an outlier.

    Only the law of X is read from inside the model, in its own units.
    """
    curve = model._curve
    classes, units = curve.estimate.classes, curve.units
    x = np.linspace(X[:, 0].min() - 8, X[:, 0].max() + 8, 3001)
    of_class = stats.norm.pdf(
        x[:, None], units.user_w(classes.centres), units.w_scale * classes.sds
    )
    variances = model.residual_variance_ + np.array(
        [0, units.y_scale**2 * classes.outlier_variance]
    )
    limit = 1 * rows.get("upper_limit", 0 * y) - 1 * rows.get("lower_limit", 0 * y)
    found = np.empty((len(y), 2, len(x)))
    for i, (w, *z) in enumerate(X):
        standard_z = units.z_whitening @ (z - units.z_centre)
        weights = np.exp(classes.log_weights + standard_z @ classes.tilts)
        mean = model.predict(np.column_stack([x, np.tile(z, (len(x), 1))]))
        bars = [rows[name][i] for name in ("x_sd", "y_sd", "xy_corr")]
        for k, variance in enumerate(variances):
            prior = of_class @ (weights * (classes.is_outlier == k)) / weights.sum()
            found[i, k] = prior * joint(x, w, y[i], mean, variance**0.5, *bars, limit[i])
    return x, found * (x[1] - x[0])
