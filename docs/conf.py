"""Sphinx's settings. `build.py` runs it."""

import re
from xml.etree import ElementTree

import ziamath
from docutils import nodes

import rdmc_jax

project, release = "rdmc_jax", rdmc_jax.__version__
html_title, html_theme, html_show_copyright = f"{project} {release}", "furo", False
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # `make notebooks` runs them, and keeps their pictures.
default_role, add_module_names, autodoc_typehints = "code", False, "none"
napoleon_use_ivar, toc_object_entries_show_parents = True, "hide"
html_math_renderer = "svg"
ziamath.config.svg2 = False  # Its shared glyphs would repeat their ids in every formula.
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


def draw_formula(writer, node):
    """Write a formula as outlines, so that the site needs no script, font or network."""
    is_block, tex = isinstance(node, nodes.math_block), " ".join(node.astext().split())
    formula = ziamath.Latex(tex, size=17, color="currentColor", inline=not is_block)
    picture = formula.svgxml()
    picture.attrib |= {"role": "img", "aria-label": tex}
    picture.set("style", f"vertical-align: {formula.getyofst() - 1:.1f}px")
    text = ElementTree.tostring(picture, "unicode")
    writer.body.append(
        f'<p style="overflow-x: auto; text-align: center">{text}</p>' if is_block else text
    )
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("svg", (draw_formula, None), (draw_formula, None))
    app.connect("autodoc-process-docstring", escape_formulas, priority=400)  # Napoleon's is 500.
