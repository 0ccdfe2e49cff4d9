"""Sphinx's settings. `build.py` runs it."""

import re

import rdmc_jax

project, release = "rdmc_jax", rdmc_jax.__version__
html_title, html_theme, html_show_copyright = f"{project} {release}", "furo", False
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # `make notebooks` runs them, and keeps their pictures.
default_role, add_module_names, autodoc_typehints = "code", False, "none"
napoleon_use_ivar, toc_object_entries_show_parents = True, "hide"
copybutton_exclude = ".linenos, .gp, .go"


def escape_formulas(app, what, name, member, options, lines):
    """Docstrings write |z|^2 and T_2* plainly, which reStructuredText would take for markup."""
    in_example = False
    for number, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line.strip()))
        if not in_example and not re.match(r"\s*\*\*settings:", line):
            lines[number] = re.sub(
                r"`[^`]*`|[|*]", lambda m: m[0] if m[0][0] == "`" else f"\\{m[0]}", line
            )


def setup(app):
    app.connect("autodoc-process-docstring", escape_formulas, priority=400)  # Napoleon's is 500.
