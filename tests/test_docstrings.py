"""Every public name has its arguments, its result and an example, and the examples run."""

import doctest
import inspect
import re
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import rdmc_jax as rd
from rdmc_jax.models._bose_gas import BoseGas
from rdmc_jax.models._bose_hubbard import BoseHubbard

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (rd, rd.models, rd.observables, rd.losses, rd.plots, rd.paper)
    for name in module.__all__
    if callable(getattr(module, name))
}
METHODS = {
    rd.Estimate: "map interval plot save",
    rd.WavePacket: "wigner",
    BoseGas: "coherent_state ground_state bogoliubov_state",
    BoseHubbard: "ground_state bogoliubov_state",
}
PUBLIC |= {
    f"{kind.__name__}.{name}": getattr(kind, name)
    for kind, names in METHODS.items()
    for name in names.split()
}


@pytest.mark.parametrize("name", PUBLIC)
def test_it_is_described(name):
    member, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    is_class = inspect.isclass(member)
    assert is_class or member is rd.Estimate.save or "\nReturns:\n" in text
    if not (is_class and (issubclass(member, Warning) or "\nAttributes:\n" in text)):
        listed = re.findall(r"\w+", " ".join(re.findall(r"^    ([\w, *]+):", text, re.M)))
        assert {x for x in inspect.signature(member).parameters if x[0] != "_"} <= {"self", *listed}


@pytest.mark.examples
@pytest.mark.checked
@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name, tmp_path, monkeypatch):
    text = inspect.getdoc(PUBLIC[name])
    monkeypatch.chdir(tmp_path)
    names = {"rd": rd, "np": np, "jax": jax, "jnp": jnp}
    with warnings.catch_warnings():
        outcome = doctest.DocTestRunner().run(
            doctest.DocTestParser().get_doctest(text, names, name, None, 0)
        )
    plt.close("all")
    assert outcome.attempted and not outcome.failed
