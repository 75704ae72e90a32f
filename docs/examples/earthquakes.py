"""Print Table 3 of Hall and Ma (2007), from the Alaskan earthquake data of Fuller (1987).

Usage: python earthquakes.py PATH, where the CSV file has columns body_wave and surface_wave.
"""

import sys

import numpy as np

from sklearn_eiv import HallMaBootstrap, NormalError, PolynomialFitTest

if len(sys.argv) != 2:
    sys.exit(__doc__)
data = np.genfromtxt(sys.argv[1], delimiter=",", names=True)
method = HallMaBootstrap(residuals="skewed")
resamples = (100, 200, 300, 400, 500)

print("variance  intercept  slope", *(f"  p({count})" for count in resamples), sep="")
for variance in (0.0049, 0.035, 0.065):
    test = PolynomialFitTest(1, NormalError(var=variance), method=method, random_state=0)
    results = [
        test.set_params(n_resamples=count).test(data["body_wave"], data["surface_wave"])
        for count in resamples
    ]
    line = results[0].estimator
    pvalues = "".join(f"{result.pvalue:8.1%}" for result in results)
    print(f"{variance:8.4f}{line.intercept_:11.3f}{line.coef_[0]:7.3f}{pvalues}")
print("The paper does not give its weight w, so its p-values differ; its conclusion does not.")
