import argparse
import collections
import datetime
import pickle
import pickletools
import sys
import types

import ml_dtypes
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import maxent_ppl as mp
from maxent_ppl.files.formats import budget

every_protocol = pytest.mark.parametrize("protocol", range(6))
W = np.arange(6.0).reshape(2, 3) - 2.5
CLASSES = """
import collections, dataclasses
class Net: pass
class Settings(dict): pass
class Layers(list): pass
class Größe: pass
Pair = collections.namedtuple("Pair", "m n")
class Slotted:
    __slots__ = ("w",)
    def __getstate__(self): return None, {"w": self.w}
"""


@pytest.fixture
def read(tmp_path):
    def read(content, protocol=None):
        data = content if isinstance(content, bytes) else pickle.dumps(content, protocol)
        (tmp_path / "net.pkl").write_bytes(data)
        return mp.read_arrays(tmp_path / "net.pkl")

    return read


@pytest.fixture
def lab(monkeypatch):
    module = types.ModuleType("lost_lab")
    exec(CLASSES, vars(module))
    monkeypatch.setitem(sys.modules, "lost_lab", module)
    return module


def as_lists(arrays):
    return {name: array.tolist() for name, array in arrays.items()}


@every_protocol
def test_arrays_come_back_as_they_were(read, protocol):
    arrays = {code: (W + 3).astype(code) for code in [*"?bhilBHILefdFD", ">f8", ">i2", "U4", "S3"]}
    arrays |= {
        "fortran": np.asfortranarray(W),
        "strided": W[::-1, ::2],
        "permuted": np.arange(24.0).reshape(2, 3, 4).transpose(1, 0, 2),
        "read-only": np.frombuffer(W.tobytes()),
        "empty": np.empty((0, 3)),
        "0-d": np.array(2.5),
        "scalar": np.float32(0.1),
        "no text": np.str_(""),
        "plain": [[1, 2.5], [-(2**40), True]],
        "complex": 1 - 2j,
        "text": "tanh é\n",
        "bytes": b"\xff\x01",
    }
    found = read(arrays, protocol)
    assert list(found) == list(arrays)
    for name, array in arrays.items():
        np.testing.assert_array_equal(found[name], array, name)
        assert found[name].shape == np.shape(array)
        assert found[name].dtype.name == np.asarray(array).dtype.name


@every_protocol
def test_arrays_of_other_kinds(read, protocol):
    sparse = {form: scipy.sparse.coo_array(W).asformat(form) for form in ("coo", "csr", "csc")}
    records = np.array([(1, [0.5, 2])], dtype=[("a", "i2"), ("b", "f8", 2)])
    objects = np.asfortranarray(np.array([[1, 2, 3], [4, 5, 6.5]], object))
    narrow = W.astype(ml_dtypes.bfloat16)
    masked = np.ma.array(np.asfortranarray(W), mask=W > 1)
    found = read(sparse | {"r": records, "o": objects, "narrow": narrow, "m": masked}, protocol)
    np.testing.assert_array_equal(found.pop("m"), masked.filled(np.nan))
    assert as_lists(found) == dict.fromkeys([*sparse, "narrow"], W.tolist()) | {
        "r.a": [1],
        "r.b": [[0.5, 2]],
        "o": objects.tolist(),
    }


def test_jax_arrays(read):
    import jax

    found = read({"w": jax.device_put(W), "b": jax.device_put(W.astype(ml_dtypes.bfloat16))})
    assert as_lists(found) == {"w": W.tolist(), "b": W.tolist()}
    with pytest.warns(mp.MaxEntWarning, match="Left out.*'key'"):
        found = mp.read_arrays({"w": jax.device_put(W), "key": jax.random.key(0)})
    assert as_lists(found) == {"w": W.tolist()}


@every_protocol
def test_objects_whose_classes_are_gone(read, lab, protocol, monkeypatch):
    net, slotted = lab.Net(), lab.Slotted()
    slotted.w = W
    net.child = lab.Größe() if protocol > 2 else lab.Net()
    vars(net.child).update(parent=net, gain=2)
    vars(net).update(
        settings=lab.Settings(tau=0.5),
        layers=lab.Layers([W, slotted]),
        pair=lab.Pair(W, W[0]),
        args=argparse.Namespace(lr=0.25),
        losses=collections.deque([3, 1], 5),
        by_key=collections.defaultdict(list, {((1,), "a"): 4, np.int64(7): 5, slotted: 6}),
        without_data=[len, {1}, slice(3), datetime.date(2020, 1, 1), np.random.default_rng(0)],
    )
    data = pickle.dumps(net, protocol)
    monkeypatch.setitem(sys.modules, "lost_lab", None)
    assert as_lists(read(data)) == {
        **dict.fromkeys(["layers.0", "layers.1.w", "pair.0"], W.tolist()),
        **{"pair.1": W[0].tolist(), "child.gain": 2, "settings.tau": 0.5, "args.lr": 0.25},
        **{"losses": [3, 1], "by_key.((1,), 'a')": 4, "by_key.7": 5, "by_key.#2": 6},
    }


@every_protocol
def test_what_has_no_name_takes_the_files(read, protocol):
    assert as_lists(read(W, protocol)) == {"net": W.tolist()}
    assert as_lists(read((3, W), protocol)) == {"net.0": 3, "net.1": W.tolist()}
    in_a_row = pickle.dumps(W, protocol) + pickle.dumps({"b": 1}, protocol)
    assert as_lists(read(in_a_row)) == {"net.0": W.tolist(), "net.1.b": 1}


def test_python_2_wrote_data_as_text(read):
    data = (
        b"(dp0\nS'w'\np1\ncnumpy.core.multiarray\n_reconstruct\n(cnumpy\nndarray\n(I0\ntS'b'\ntR"
        b"(I1\n(L1L\ntcnumpy\ndtype\n(S'f4'\nI0\nI1\ntR(I3\nS'<'\nNNNI-1\nI-1\nI0\ntbI00\n"
        b"S'\\x00\\x00\\xc0?'\ntbs."
    )
    assert as_lists(read(data)) == {"w": [1.5]}


def test_numpy_files_that_hold_a_dictionary(tmp_path):
    np.save(tmp_path / "a.npy", {"w": W, "lr": 0.5})
    assert as_lists(mp.read_arrays(tmp_path / "a.npy")) == {"w": W.tolist(), "lr": 0.5}
    np.savez_compressed(tmp_path / "b.npz", T=W, config={"sizes": [2, 3]})
    assert as_lists(mp.read_arrays(tmp_path / "b.npz")) == {"T": W.tolist(), "config.sizes": [2, 3]}
    assert mp.read_target(tmp_path / "b.npz") == mp.Task(W)


def test_what_cannot_be_read_is_named(read):
    table, bands = pd.DataFrame(W), scipy.sparse.dia_array(W)
    with pytest.warns(mp.MaxEntWarning, match=r"'t' \(a pandas.*'b' \(a sparse.*'f' \(neither"):
        assert list(read({"w": W, "t": table, "b": bands, "f": len})) == ["w"]
    with pytest.raises(mp.InputError, match="no arrays that can be read.*to_csv"):
        read(table)
    with pytest.raises(mp.InputError, match="both named '1'"):
        read({1: W, "1": W})
    with pytest.raises(mp.InputError, match="joblib's format"):
        read(b"\x80\2cjoblib.numpy_pickle\nNumpyArrayWrapper\n)\x81}b" + W.tobytes() + b".")
    with pytest.raises(mp.InputError, match="data kept elsewhere"):
        read(pickle.dumps(W, 5, buffer_callback=[].append))


@every_protocol
def test_nothing_is_imported_or_called(read, lab, protocol, tmp_path, monkeypatch, capsys):
    class Greeting:
        def __reduce__(self):
            return print, ("hello",)

    data = pickle.dumps({"w": W, "net": lab.Net(), "greeting": Greeting()}, protocol)
    (tmp_path / "lost_lab.py").write_text("print('imported')\nclass Net: pass")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "lost_lab")
    with pytest.warns(mp.MaxEntWarning, match="'greeting'"):
        assert list(read(data)) == ["w"]
    assert not capsys.readouterr().out
    pickle.loads(data)
    assert capsys.readouterr().out == "imported\nhello\n"


def doubled(value, make, times=50):
    for _ in range(times):
        value = make(value)
    return pickletools.optimize(pickle.dumps(value, 2))


DOUBLED_TUPLE = b"K\1" + b"2\x86" * 90


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"\x80\2" + b"]" * 50_000 + b"a" * 49_999 + b".", "nested more than"),
        (doubled(W, lambda x: {"a": x, "b": x}), "same entries more than"),
        (b"\x80\2" + DOUBLED_TUPLE + b".", "unpacks to"),
        (doubled(1, lambda x: {"k" * 500: x}), "name of more than"),
        (b"\x80\4\x8e" + (2**62).to_bytes(8, "little") + b".", "truncated or damaged"),
        (b"\x80\2cnumpy\ndtype\n(" + DOUBLED_TUPLE + b"NNtR)b.", "truncated or damaged"),
        (pickle.dumps(scipy.sparse.coo_array((10**6, 10**6))), "unpacks to"),
        (pickle.dumps(np.zeros(1), 2).replace(b"f8", b"O8"), "truncated or damaged"),
    ],
    ids=["deep", "shared", "shared numbers", "names", "length", "type", "sparse", "addresses"],
)
def test_small_files_that_stand_for_endless_work(read, data, message, monkeypatch):
    monkeypatch.setattr(budget.limits, "MAX_FILE_BYTES", 10**7)
    monkeypatch.setattr(budget, "MAX_REPEATS", 10**4)
    with pytest.raises(mp.InputError, match=message):
        read(data)


def test_a_field_cannot_lie_outside_its_record(read):
    data = pickle.dumps(np.zeros(1, {"names": ["a"], "formats": ["f4"], "offsets": [77]}), 2)
    assert as_lists(read(data)) == {"net.a": [0]}
    with pytest.raises(mp.InputError, match="outside its record"):
        read(data.replace(b"K" + bytes([77]), b"J\xff\xff\xff\x7f"))


def test_keys_are_not_hashed_and_the_memo_is_not_sized_by_the_file(read):
    deep = b")" + b"\x85" * 50_000
    data = b"\x80\2}r\xff\xff\xff\xff(" + DOUBLED_TUPLE + b"K\1" + deep + b"K\2u."
    assert as_lists(read(data)) == {"#0": 1, "#1": 2}


def test_instructions_are_counted(read, monkeypatch):
    monkeypatch.setattr(budget, "MAX_INSTRUCTIONS", 1000)
    assert read([0.5] * 900)["net"].shape == (900,)
    with pytest.raises(mp.InputError, match="more than 1,000 steps"):
        read([0.5] * 1100)
