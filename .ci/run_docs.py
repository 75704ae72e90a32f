"""Run every Python block of the README and the manual, and the notebook.

A page's blocks share one namespace. A text block straight after a Python block must be what
that block prints. With --save, those text blocks, the pages' figures and the notebook's
outputs are rewritten instead.
"""

import contextlib
import io
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import nbformat
import sklearn
from nbclient import NotebookClient

from sklearn_eiv import EIVWarning

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n(.*?)```\n)?", re.DOTALL)
SAVE = "--save" in sys.argv
# Each is its page's last.
FIGURES = {
    "README.md": "curve.png",
    "scaling.md": "scaling.png",
    "rejection.md": "spline.png",
    "comparison.md": "comparison.png",
}


def run_page(page):
    """Run a page's blocks, and compare or store what they print."""
    namespace = {}

    def run_block(found):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(found[2], str(page), "exec"), namespace)
        if found[3] is None:
            return found[0]
        if not SAVE and printed.getvalue() != found[3]:
            sys.exit(f"{page} shows\n{found[3]}\nbut its code prints\n{printed.getvalue()}")
        return f"{found[1]}\n```text\n{printed.getvalue()}```\n"

    with sklearn.config_context():
        text = BLOCK.sub(run_block, page.read_text("utf-8"))
    if SAVE:
        page.write_text(text, "utf-8")
        if page.name in FIGURES:
            plt.savefig(ROOT / "docs" / "images" / FIGURES[page.name], dpi=100)
    plt.close("all")
    print("ran", page.relative_to(ROOT))


def run_notebook(path):
    """Execute a notebook; any error in a cell is raised."""
    notebook = nbformat.read(path, as_version=4)
    os.environ.pop("MPLBACKEND", None)  # The kernel would inherit it, and show no plot.
    NotebookClient(notebook, record_timing=False).execute()
    if SAVE:
        nbformat.write(notebook, path)
    print("ran", path.relative_to(ROOT))


if __name__ == "__main__":
    matplotlib.use("Agg")
    warnings.simplefilter("error", EIVWarning)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
            run_page(page)
        run_notebook(ROOT / "docs" / "examples" / "tour.ipynb")
        os.chdir(ROOT)
