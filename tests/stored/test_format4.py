"""`format4.pickle` pins the records of the present format. `write_format4.py` wrote it."""

import dataclasses
import inspect
import io
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from test_round_trips import assert_same
from write_format2 import BAND, SQUARE, X, Y
from write_format4 import arithmetic, gradients, patterns
from write_release import released

import jaxot
from jaxot import SparseCost, costs
from jaxot._base.records import Stored
from jaxot._operators.sparse.pattern import EntryPattern
from jaxot._plans.coupling import Coupling
from jaxot._plans.terms import Term
from jaxot._storage import schema
from jaxot.costs._source import FromRule, Source

pytestmark = pytest.mark.usefixtures("default_config")

DATA = Path(__file__).with_name("format4.pickle").read_bytes()
WITH_LAYOUTS = {"entries", "stencil", "chunks", "runs", "diagonals"}


class PlainReader(pickle.Unpickler):
    """It leaves records as they are, and admits nothing else but NumPy and public functions."""

    def find_class(self, module, name):
        if (module, name) == ("jaxot", "_restore"):
            return dict
        assert module.startswith("numpy") or name in (*jaxot.__all__, *jaxot.costs.__all__)
        return super().find_class(module, name)


def records(data):
    return PlainReader(io.BytesIO(data)).load()


def kinds_in(record):
    leaves = jax.tree.leaves_with_path(record)
    return {x for path, x in leaves if path[-1] == jax.tree_util.DictKey("kind")}


def test_what_is_written_is_what_the_fixture_holds():
    def same(ours, theirs):
        assert type(ours) is type(theirs)
        assert_array_equal(ours, theirs, strict=True)

    jax.tree.map(same, records(pickle.dumps(pickle.loads(DATA))), records(DATA))


def test_the_fixture_has_every_kind():
    assert kinds_in(records(DATA)) == {*schema.KINDS, "pairs", "offsets", "status"}


def descendants(cls):
    return {x for child in cls.__subclasses__() for x in (child, *descendants(child))}


def test_the_schema_has_every_type_and_attribute():
    found = set().union(*map(descendants, (Stored, Source, Coupling, Term)))
    own = {x for x in found if x.__module__.startswith("jaxot.") and not inspect.isabstract(x)}
    left_out = own - {kind.cls for kind in schema.KINDS.values()}
    assert left_out == {jaxot.SparseCost.__base__, jaxot.SinkhornResult.__base__, FromRule}
    for name, (cls, attributes) in schema.KINDS.items():
        if dataclasses.is_dataclass(cls):
            held = {x.name for x in dataclasses.fields(cls)} - {"sharding"}
        else:
            held = set(cls._FIELDS if issubclass(cls, jaxot.Cost) else cls._fields)
        assert set(attributes.values()) - {"_cheap"} == held, name


def test_only_gradients_store_layouts():
    stored = records(DATA)
    assert kinds_in(stored.pop("gradients")) >= WITH_LAYOUTS
    assert not kinds_in(stored) & WITH_LAYOUTS


@pytest.mark.parametrize("part", ["format2.pickle", "format3.pickle", "other kinds"])
def test_the_layouts_in_an_older_pickle_are_not_read(part, monkeypatch):
    expected = pickle.loads(released(part))
    for kind in WITH_LAYOUTS:
        monkeypatch.delitem(schema.KINDS, kind)
    found = pickle.loads(released(part))
    assert jax.tree.structure(found) == jax.tree.structure(expected)


@pytest.mark.parametrize("build", [patterns, gradients, arithmetic])
def test_what_opens_is_the_pytree_that_is_built_today(build):
    assert_same(pickle.loads(DATA)[build.__name__], build())


def test_costs_of_format_3_open_as_the_pytrees_that_are_built_today():
    stored, grid = pickle.loads(released("format2.pickle"))["costs"], costs.grid((2, 3), radius=1.5)
    with_room = costs.points(X, Y, radius=1.3, max_neighbors=3)
    for name, cost in [
        ("square", SparseCost.from_dense(SQUARE, background=5.0)),
        ("band", SparseCost.from_dense(BAND, background=2.0)),
        ("traced points, transposed", with_room.T),
        ("truncated grid, transposed", grid.T),
        ("grid with values", grid.with_values(grid.values)),
    ]:
        assert jax.tree.structure(stored[name]) == jax.tree.structure(cost), name


def test_a_batch_opens_though_its_patterns_no_longer_get_layouts_of_one_shape(monkeypatch):
    matrices = np.stack([np.eye(4), np.eye(4, k=1) + np.eye(4, k=-3)]) + 2
    with monkeypatch.context() as patch:  # as if an earlier release had laid them out alike
        patch.setattr("jaxot._operators.sparse.pattern.find_band", lambda *_: None)
        batch = [SparseCost.from_dense(C, background=2.0) for C in matrices]
        data = pickle.dumps(jax.tree.map(lambda *x: np.stack(x), *batch))
    opened = pickle.loads(data)
    assert isinstance(opened._pattern, EntryPattern) and opened._pattern.padded
    assert_array_equal(jax.vmap(lambda cost: np.arange(4) @ cost)(opened), np.arange(4) @ matrices)


@pytest.mark.parametrize("name", ["SparseCost", "GridCost"])
def test_a_class_opens_under_the_name_that_format_3_gave_it(name):
    assert pickle.loads(f"cjaxot.costs._cost\n{name}\n.".encode()) is getattr(jaxot, name)
