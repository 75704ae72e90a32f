"""Times beside those of an earlier release. Run it on an idle machine.

Name a checkout of that release in SKLEARN_EIV_RELEASE. Each version runs in a process of its own,
and the two take turns.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from harness import Study
from speed import HEADER, best_times, case, fitting, milliseconds, testing
from threadpoolctl import threadpool_limits

# Each has its number of turns.
CASES = {
    "`fit`, n = 200": (fitting, 200, 300),
    "`fit`, n = 1,000,000": (fitting, 10**6, 40),
    "Default `test`, n = 100": (testing, 100, 60),
    "Default `test`, n = 1,000": (testing, 1000, 30),
    "Default `test`, n = 10,000": (testing, 10_000, 10),
}


def serve():
    calls = {label: job(*case(n)) for label, (job, n, _) in CASES.items()}
    with threadpool_limits(1):
        for label in sys.stdin:
            print(best_times(calls[label.strip()], rounds=2)[0], flush=True)


def server(folder):
    return subprocess.Popen(
        [sys.executable, "-c", "import release; release.serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=Path(__file__).parent,
        env=os.environ | {"PYTHONPATH": str(Path(folder).resolve())},
    )


def time_in(process, label):
    print(label, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def beside_release(study):
    rows, project = [], Path(__file__).resolve().parents[1]
    with server(project) as new, server(os.environ["SKLEARN_EIV_RELEASE"]) as old:
        for label, (*_, turns) in CASES.items():
            times = [[time_in(new, label), time_in(old, label)] for _ in range(turns)]
            ours, theirs = np.min(times, axis=0)
            rows.append([label, f"{ours / theirs:.2f}", milliseconds(ours)])
    return HEADER, rows


if __name__ == "__main__":
    Study(__doc__).run(beside_release=beside_release)
