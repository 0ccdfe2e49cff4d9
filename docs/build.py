"""Builds the manual into site/ with Sphinx. Any warning, such as a broken link, fails the build.

The pages are plain Markdown, so that they read well in the repository too. This copies them to
build/docs, and adds what only Sphinx understands: the contents and the reference.
"""

import inspect
import re
import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import build_main

import rdmc_jax as rd

ROOT = Path(__file__).parents[1]
SOURCE, HTML, SITE = ROOT / "build" / "docs", ROOT / "build" / "html", ROOT / "site"
COPIED = ["docs", "notebooks", "examples", "CHANGELOG.md", "CONTRIBUTING.md", "CITATION.cff"]
MODULES = {
    rd: "Estimators and states",
    rd.models: "Hamiltonians",
    rd.observables: "Observables",
    rd.losses: "Losses",
    rd.plots: "Pictures",
    rd.paper: "The paper's constructions",
}
# The methods that users call. Any others are the engine's.
MEMBERS = {
    "Estimate": "map, interval, plot, save, to_xarray, lags, frequencies, energies, peaks, "
    "noisy_after, why_nan",
    "WavePacket": "wigner, covariance, A, symplectic_factor, dof",
    "GaussianState": "wigner, A, dof",
    "BoseGas": "coherent_state, ground_state, bogoliubov_state, psi, density, "
    "momentum_occupations, positions, wavenumbers, shape",
    "BoseHubbard": "ground_state, bogoliubov_state",
    "Minimum": "plot",
    "Fit": "plot, chi_squared, degrees_of_freedom",
    "Tuning": "plot",
}
# These functions return a class that is not exported, and which is described beside them.
RETURNS_A_CLASS = ["bose_gas", "bose_hubbard", "minimize", "fit", "tune_shape", "gradient"]


def entry(directive, path, name):
    members = f"\n   :members: {MEMBERS[name]}" if name in MEMBERS else ""
    return f".. {directive}:: {path}{members}\n"


def reference(module):
    title = f"{MODULES[module]} ({module.__name__.replace('rdmc_jax', 'rd')})"
    parts = [f"{title}\n{'=' * len(title)}\n\n.. automodule:: {module.__name__}\n"]
    for name in sorted(module.__all__, key=str.lower):
        if callable(member := getattr(module, name)):
            kind = "autoclass" if inspect.isclass(member) else "autofunction"
            parts.append(entry(kind, f"{module.__name__}.{name}", name))
        if name in RETURNS_A_CLASS:
            result = inspect.signature(member).return_annotation
            parts.append(
                entry("autoclass", f"{result.__module__}.{result.__name__}()", result.__name__)
            )
    return "\n".join(parts)


def contents(page):
    """A table of contents for each part of docs/README.md, in the order of its links."""
    for title, text in re.findall(r"^## (.+)\n((?:(?!## ).*\n)+)", page, re.M):
        paths = [
            (ROOT / "docs" / link).resolve()
            for link in re.findall(r"^\| \[.+?\]\((.+?)\)", text, re.M)
        ]
        names = [path.relative_to(ROOT).with_suffix("").as_posix() for path in paths]
        names[1:1] = (
            [f"api/{module.__name__}" for module in MODULES] if title == "Reference" else []
        )
        yield "\n".join(["```{toctree}", ":hidden:", f":caption: {title}", "", *names, "```\n"])


def stage():
    for folder in (SOURCE, HTML, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    (SOURCE / "api").mkdir(parents=True)
    for name in COPIED:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, SOURCE / name)
    for module in MODULES:
        (SOURCE / "api" / f"{module.__name__}.rst").write_text(reference(module), "utf-8")
    readme, index = ((ROOT / name).read_text("utf-8") for name in ("README.md", "docs/README.md"))
    (SOURCE / "docs" / "README.md").write_text(f"---\norphan: true\n---\n{index}", "utf-8")
    (SOURCE / "index.md").write_text("\n".join([readme, *contents(index)]), "utf-8")


if __name__ == "__main__":
    stage()
    options = [
        "-q",
        "-W",
        "--keep-going",
        "-c",
        ROOT / "docs",
        "-d",
        SOURCE.with_name("doctrees"),
        "-E",
    ]
    if status := build_main([*map(str, options), str(SOURCE), str(HTML)]):
        sys.exit(status)
    HTML.rename(SITE)  # Sphinx leaves files of its own beside its output.
    print(f"Open {SITE / 'index.html'}")
