"""Reproduce the 5% columns of Tables 1 and 2 of Hall and Ma (2007), beside the paper's."""

from designs import DESIGNS
from harness import Study, percent, rejections

from sklearn_eiv import HallMaBootstrap, PolynomialFitTest

SIZES = (50, 60, 70, 80, 90, 100)
# The paper's rejection rates at 5%, in percent, for each size.
PAPER = {
    "paper-normal": (4.55, 4.38, 4.53, 5.03, 4.33, 5.33),
    "paper-laplace": (4.75, 5.05, 4.78, 4.45, 5.25, 5.05),
    "cosine-normal": (71.98, 78.78, 84.80, 90.63, 93.15, 95.93),
    "cosine-laplace": (76.93, 85.55, 91.08, 93.88, 95.80, 97.10),
}


def trial(rng, name, n):
    design = DESIGNS[name]
    method = HallMaBootstrap(bandwidth="auto" if design.laplace else 5, support=(-3, 4))
    # The paper has 100 resamples. With 99, each whole percentage is an attainable level.
    test = PolynomialFitTest(1, design.error, method=method, n_resamples=99, random_state=rng)
    return test.test(*design.simulate(rng, n)).pvalue


def paper(study):
    def cell(name, k):
        pvalues = study.repeat(("paper", name, SIZES[k]), trial, name, SIZES[k])
        return f"{percent(rejections(pvalues))} ({PAPER[name][k]:.2f})"

    rows = [[n, *(cell(name, k) for name in PAPER)] for k, n in enumerate(SIZES)]
    return ["n", "Level, normal", "Level, Laplace", "Power, normal", "Power, Laplace"], rows


if __name__ == "__main__":
    Study(__doc__, sets=1000).run(paper=paper)
