"""Runs simulations in parallel, and writes their tables into the manual."""

import argparse
import re
import warnings
import zlib
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from sklearn_eiv import EIVWarning

DOCS = Path(__file__).resolve().parents[1] / "docs"


class Study:
    """Reads the command line, repeats trials and reports tables."""

    def __init__(self, description, sets=2000):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--sets", type=int, default=sets, help="data sets in a cell")
        parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
        parser.add_argument("--save", action="store_true", help="rewrite the tables in docs/")
        parser.add_argument("--cache", type=Path, help="keep finished cells here, to resume a run")
        parser.add_argument("--seed", type=int, default=0, help="tune on any seed but 0")
        parser.add_argument("tables", nargs="*", help="the tables to make; by default, all")
        options = parser.parse_args()
        self.sets, self.jobs, self.save = options.sets, options.jobs, options.save
        self.cache, self.seed, self.tables = options.cache, options.seed, options.tables

    def run(self, **tables):
        """Make each table that was asked for. Its function returns the header and the rows."""
        for name, make in tables.items():
            if not self.tables or name in self.tables:
                self.report(name.replace("_", "-"), *make(self))

    def repeat(self, label, trial, *arguments, sets=None):
        """Return ``trial(rng, *arguments)`` for each data set. The cell's `label` is its seed."""
        sets = min(sets or self.sets, self.sets)
        label = (*label, self.seed) if self.seed else label
        kept = self.cache and self.cache / f"{'_'.join(map(str, label))}_{sets}.npy"
        if kept and kept.exists():
            return np.load(kept)
        batches = np.array_split(np.arange(sets), min(sets, 20))
        tasks = (delayed(_run)(label, batch, trial, arguments) for batch in batches)
        results = np.concatenate(Parallel(self.jobs)(tasks))
        if kept:
            self.cache.mkdir(parents=True, exist_ok=True)
            np.save(kept, results)
        return results

    def report(self, name, header, rows):
        """Print a Markdown table; with --save, put it between its markers in the manual."""
        lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
        self.write(name, "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))

    def write(self, name, text):
        print(f"\n{name}\n\n{text}", flush=True)
        if not self.save:
            return
        block = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        (page,) = (page for page in DOCS.rglob("*.md") if block.search(page.read_text("utf-8")))
        updated = block.sub(
            lambda found: f"{found[1]}\n{text}\n\n{found[2]}", page.read_text("utf-8")
        )
        page.write_text(updated, "utf-8")


def percent(share):
    return "–" if np.isnan(share) else f"{100 * share:.1f}"


def span(shares):
    low, high = percent(np.min(shares)), percent(np.max(shares))
    return low if low == high else f"{low} to {high}"


def inside(value, lower, upper):
    return (lower <= value) & (value <= upper)


def rejections(pvalues, alpha=0.05):
    """Return the share of p-values at or under `alpha`. A test that could not be made accepts."""
    return np.mean(pvalues <= alpha + 1e-12, axis=0)


def warnings_of(call, *arguments, **keywords):
    """Return the text of every warning that a call raises."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **keywords)
    return [str(warning.message) for warning in caught]


def _run(label, indices, trial, arguments):
    seed = zlib.crc32(repr(label).encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EIVWarning)
        return np.array(
            [trial(np.random.default_rng([seed, k]), *arguments) for k in indices], float
        )
