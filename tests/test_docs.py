"""The code in the manual and in the docstrings runs as written."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import pytest
from problems import slow

import jaxot

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text()) and page.stem != "layers"  # test_recipes.py runs that
]
LONG = {"choosing", "costs", "gromov", "scaling", "training"}
MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(jaxot.__path__, "jaxot.")
]
DOCTESTS = [
    test for owner in MODULES for test in doctest.DocTestFinder().find(owner) if test.examples
]

pytestmark = pytest.mark.usefixtures("default_config")


def run_page(page):
    """The names that its code defines."""
    namespace = {}
    exec(compile("\n".join(BLOCK.findall(page.read_text())), page.name, "exec"), namespace)
    return namespace


@pytest.mark.parametrize(
    "page", [slow(x) if x.stem in LONG else x for x in PAGES], ids=lambda page: page.name
)
def test_page(page):
    if page.stem == "models" and jax.__version_info__ >= (0, 12):
        # Flax 0.12.12 imports a private name that JAX 0.12 no longer has.
        pytest.importorskip("flax.nnx", exc_type=ImportError)
    assert "jaxot" in run_page(page)


@pytest.mark.parametrize("example", DOCTESTS, ids=lambda example: example.name)
def test_docstring(example):
    assert doctest.DocTestRunner().run(example).failed == 0
