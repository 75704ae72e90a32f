"""Reproduce Tables 1 and 2 of Hall and Ma (2007), and print them beside the paper's."""

import numpy as np
from designs import DESIGNS
from harness import Study, percent, rejections

from sklearn_eiv import HallMaBootstrap, PolynomialFitTest

SIZES = (50, 60, 70, 80, 90, 100)
LEVELS = (5, 6, 7, 8, 9, 10)
# The paper's rejection rates, in percent: a row for each size and a column for each level.
PAPER = {
    "paper-normal": [
        [4.55, 5.85, 6.38, 7.63, 9.45, 9.93],
        [4.38, 6.05, 6.68, 8.00, 10.00, 10.50],
        [4.53, 6.05, 6.55, 7.63, 9.10, 9.63],
        [5.03, 6.15, 6.70, 7.75, 9.20, 9.73],
        [4.33, 5.60, 6.13, 7.28, 9.20, 9.70],
        [5.33, 6.60, 6.95, 7.93, 9.65, 10.13],
    ],
    "paper-laplace": [
        [4.75, 6.40, 6.83, 7.75, 9.30, 10.05],
        [5.05, 6.65, 7.23, 8.45, 10.35, 10.88],
        [4.78, 6.55, 7.13, 8.23, 9.55, 10.08],
        [4.45, 6.30, 6.83, 7.95, 9.65, 10.20],
        [5.25, 6.50, 7.18, 8.50, 9.75, 10.40],
        [5.05, 6.70, 7.15, 8.15, 9.90, 10.65],
    ],
    "cosine-normal": [
        [71.98, 75.90, 76.65, 78.05, 79.80, 80.40],
        [78.78, 81.60, 82.65, 84.20, 85.75, 86.30],
        [84.80, 87.25, 87.93, 89.08, 90.15, 90.68],
        [90.63, 92.30, 92.80, 93.68, 94.60, 95.03],
        [93.15, 94.60, 94.90, 95.48, 96.30, 96.48],
        [95.93, 96.85, 96.95, 97.15, 97.55, 97.73],
    ],
    "cosine-laplace": [
        [76.93, 79.80, 80.70, 82.40, 84.65, 85.28],
        [85.55, 87.85, 88.50, 89.78, 91.00, 91.35],
        [91.08, 92.55, 93.03, 93.73, 94.45, 94.70],
        [93.88, 95.05, 95.33, 95.80, 96.50, 96.58],
        [95.80, 96.70, 97.03, 97.58, 98.05, 98.10],
        [97.10, 97.95, 98.25, 98.68, 99.00, 99.10],
    ],
}


def trial(rng, name, n):
    design = DESIGNS[name]
    method = HallMaBootstrap(bandwidth="auto" if design.laplace else 5, support=(-3, 4))
    # The paper has 100 resamples. With 99, each whole percentage is an attainable level.
    test = PolynomialFitTest(1, design.error, method=method, n_resamples=99, random_state=rng)
    return test.test(*design.simulate(rng, n)).pvalue


def main():
    study = Study(__doc__, sets=1000)
    for table, prefix in (("paper-table-1", "paper"), ("paper-table-2", "cosine")):
        rows = []
        for law in ("normal", "laplace"):
            name = f"{prefix}-{law}"
            for n, published in zip(SIZES, PAPER[name], strict=True):
                pvalues = study.repeat(("paper", name, n), trial, name, n)
                rates = rejections(pvalues[:, None], np.array(LEVELS) / 100)
                cells = (f"{percent(r)} ({p:.2f})" for r, p in zip(rates, published, strict=True))
                rows.append([law.replace("lap", "Lap"), n, *cells])
        study.report(table, ["Error", "n", *(f"{level}%" for level in LEVELS)], rows)


if __name__ == "__main__":
    main()
