import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from runs.standins import Model, echo, search

import pompdsl
from pompdsl.runs.encoding import decode, encode, task_key

dtypes = st.sampled_from(["f8", "f4", ">f8", "i8", "u1", "?", "c16", "U3", "M8[D]"]).map(np.dtype)
some_arrays = arrays.arrays(dtypes, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
scalars = st.floats().map(np.float64) | st.integers(0, 9).map(np.int32) | st.booleans().map(np.bool_)
leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | scalars
names = st.sampled_from(["dict", "array", "float", "\n", "β", 1])
values = st.recursive(
    leaves | some_arrays | some_arrays.map(np.transpose),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(names, inner),
    max_leaves=6,
)


def assert_identical(a, b):
    assert type(a) is type(b)
    if isinstance(a, dict):
        assert_identical(list(a.items()), list(b.items()))
    elif isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_identical(*pair)
    elif isinstance(a, np.ndarray):
        assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())
        assert np.isfortran(a) == np.isfortran(b) and b.flags.writeable
    else:
        assert repr(a) == repr(b)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(values)
def test_values_come_back_identical(value):
    assert_identical(value, decode(encode(value)))


@pytest.mark.parametrize("value", [{1}, object(), np.array([None]), b"bytes"])
def test_what_would_need_pickle_is_refused(value):
    with pytest.raises(TypeError):
        encode({"x": value})


def test_object_arrays_are_never_read():
    with pytest.raises(ValueError, match="unknown kind"):
        decode(b'{"array":["|O",[1],"C",0]}\n12345678')


def test_keys_follow_meaning(monkeypatch):
    x = np.arange(6.0).reshape(2, 3)
    task = {"a": 1.0, "x": x}
    key = task_key(echo, Model(), task)
    assert key == task_key(echo, Model(text="# other"), {"a": np.float64(1), "x": np.asfortranarray(x)})
    assert key != task_key(search, Model(), task)
    assert key != task_key(echo, Model("f2"), task)
    assert key != task_key(echo, Model(), task | {"a": np.nextafter(1, 2)})
    assert key != task_key(echo, Model(), task | {"x": x.reshape(3, 2)})
    monkeypatch.setattr(pompdsl, "__version__", "99")
    assert key != task_key(echo, Model(), task)


def test_every_tag_of_format_1_still_reads():
    header = (
        b'{"dict":[["swarm",{"array":["<f8",[2,2],"C",0]}],["plain",[null,true,7,0.1,{"float":"-inf"},'
        b'"\\u03b2"]],["nested",{"dict":[["pair",{"tuple":[1,{"scalar":["<f4",[],"C",32]}]}]]}]]}'
    )
    arrays = bytes.fromhex("000000000000f83f000000000000f87f0000000000000840000000000000104000000040")
    outcome = {
        "swarm": np.array([[1.5, np.nan], [3.0, 4.0]]),
        "plain": [None, True, 7, 0.1, -np.inf, "β"],
        "nested": {"pair": (1, np.float32(2))},
    }
    assert_identical(decode(header + b"\n" + arrays), outcome)
