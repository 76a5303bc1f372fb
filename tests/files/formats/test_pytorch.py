import io
import pickle
import sys
import warnings
import zipfile

import numpy as np
import pytest
from published import FOLDER

import maxent_ppl as mp
from maxent_ppl.support import checks

torch = pytest.importorskip("torch")
nn = torch.nn

both_formats = pytest.mark.parametrize("zipped", [True, False], ids=["zip", "legacy"])
VALUES = [[0.5, -1.5], [2.0, 0.25]]
TYPES = [
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
    *("bool", "float16", "bfloat16", "float32", "float64", "complex32", "complex64", "complex128"),
    *(f"float8_{kind}" for kind in ("e4m3fn", "e4m3fnuz", "e5m2", "e5m2fnuz", "e8m0fnu")),
]


@pytest.fixture
def saved(tmp_path, zipped):
    def save(contents, **options):
        torch.save(contents, tmp_path / "net.bin", _use_new_zipfile_serialization=zipped, **options)
        return tmp_path / "net.bin"

    return save


@pytest.fixture(scope="module")
def tensors():
    """Every type and layout, and views of one storage."""
    base = torch.arange(24.0).reshape(4, 6) / 4
    waves, holes = torch.complex(base, -base), base * (base % 1 > 0.3)
    scales, zeros = torch.tensor([0.1, 0.2, 0.3, 0.4]), torch.tensor([0, 1, 2, 3])
    tagged = base + 1
    tagged.note = "an attribute"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of features that are experimental or on their way out
        return {name: base.to(getattr(torch, name))[1:].T for name in TYPES} | {
            "base": base,
            "slice": base[1::2, 2:5],
            "expanded": base[2].expand(3, 6),
            "windows": base.flatten().unfold(0, 5, 2),
            "0-d": base[3, 3],
            "empty": torch.empty(0, 3),
            "parameter": nn.Parameter(base),
            "tagged": tagged,
            "conjugate": waves.conj(),
            "negated": torch._neg_view(base),
            "coo": torch.sparse_coo_tensor([[0, 0, 1], [1, 1, 2]], [1.0, 2.0, 4.0], (2, 3)),
            "hybrid": holes.to_sparse(1),
            "csr": holes.to_sparse_csr(),
            "csc": holes.to_sparse_csc(),
            "bsr": holes.to_sparse_bsr((2, 3)),
            "bsc": holes.to_sparse_bsc((2, 3)),
            "batched": torch.stack([holes, -holes]).to_sparse_csr(),
            "qint8": torch.quantize_per_tensor(base, 0.1, 3, torch.qint8),
            "quint4x2": torch.quantize_per_tensor(base, 0.4, 1, torch.quint4x2),
            "channels": torch.quantize_per_channel(base, scales, zeros, 0, torch.quint8),
        }


def assert_same(arrays, tensors):
    assert list(arrays) == list(tensors)
    for name, tensor in tensors.items():
        full = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
        assert arrays[name].shape == full.shape, name
        assert arrays[name].tolist() == full.tolist(), name


@both_formats
@pytest.mark.filterwarnings("ignore::UserWarning:torch")
@pytest.mark.parametrize("protocol", range(6))
def test_every_tensor_under_every_protocol(saved, zipped, tensors, protocol):
    path = saved(tensors, pickle_protocol=protocol)
    assert_same(mp.read_arrays(path), tensors)
    if protocol and zipped:  # torch cannot load protocol 0, nor its newer types from a legacy file
        assert_same(mp.read_arrays(path), torch.load(path, weights_only=False))


@pytest.mark.filterwarnings("ignore::UserWarning:torch")
def test_tensors_in_a_plain_pickle_and_in_memory(tmp_path, tensors):
    (tmp_path / "net.pkl").write_bytes(pickle.dumps(tensors))
    assert_same(mp.read_arrays(tmp_path / "net.pkl"), tensors)
    assert_same(mp.read_arrays(tensors), tensors)


@both_formats
def test_nested_checkpoint_without_torch(saved, monkeypatch):
    tensor = torch.tensor(VALUES)
    model = {"a": nn.Parameter(tensor), "b": tensor.bfloat16(), "c": tensor.T.contiguous().T}
    extras = {"epoch": 3, "loss": np.float64(0.5), "curve": np.ones(2), "foreach": None}
    path = saved(
        {"model": model, "layers": [tensor], "size": tensor.shape, "new": np.ones(0), **extras}
    )
    monkeypatch.setitem(sys.modules, "torch", None)
    assert {name: array.tolist() for name, array in mp.read_arrays(path).items()} == {
        **dict.fromkeys(["model.a", "model.b", "model.c", "layers.0"], VALUES),
        **{"epoch": 3, "loss": 0.5, "curve": [1, 1], "size": [2, 2], "new": []},
    }


@pytest.fixture
def model():
    model = nn.Module()
    model.rnn = nn.RNN(2, 3)
    model.head = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 1, bias=False))
    model.factors = nn.ParameterList([torch.ones(3)])
    model.mask, model.alpha, model.phi, model.where = (
        torch.eye(3),
        0.2,
        torch.tanh,
        torch.device("cpu"),
    )
    return model


@both_formats
@pytest.mark.parametrize("protocol", [0, 2, 4])
def test_whole_models_are_named_as_their_state_dicts(saved, model, protocol):
    state = model.state_dict()
    assert_same(mp.read_arrays(saved(state)), state)
    live = mp.read_arrays(model)
    for arrays in (mp.read_arrays(saved(model, pickle_protocol=protocol)), live):
        assert_same({name: arrays[name] for name in state}, state)
        assert {name for name in arrays if arrays[name].ndim} - state.keys() == {"mask"}
        assert (arrays["alpha"], arrays["rnn.nonlinearity"]) == (0.2, "tanh")
        assert "training" not in arrays
    model.mask += 1
    assert live["mask"].tolist() == np.eye(3).tolist()


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript(tmp_path):
    script = torch.jit.script(nn.Sequential(nn.Linear(2, 3)))
    script.save(tmp_path / "net.pt")
    for source in (tmp_path / "net.pt", script):
        arrays = mp.read_arrays(source)
        assert_same({name: arrays[name] for name in script.state_dict()}, script.state_dict())


@both_formats
def test_tensors_without_values_are_named(saved):
    contents = {"w": torch.ones(2), "meta": torch.ones(2, device="meta"), "lazy": nn.LazyLinear(2)}
    for source in (saved(contents), contents):
        with pytest.warns(mp.MaxEntWarning, match=r"'meta' \(a tensor without.*'lazy.weight'"):
            assert "meta" not in mp.read_arrays(source)


def test_big_endian_files_and_files_without_checksums(tmp_path):
    tensors = {"w": torch.tensor(VALUES), "z": torch.tensor(VALUES) * (1 + 2j)}
    torch.save(tensors, original := io.BytesIO())
    with zipfile.ZipFile(original) as old, zipfile.ZipFile(tmp_path / "big.pt", "w") as new:
        for name in old.namelist():
            data = b"big" if name.endswith("byteorder") else old.read(name)
            new.writestr(
                name, np.frombuffer(data, "f4").byteswap().tobytes() if "/data/" in name else data
            )
    assert_same(mp.read_arrays(tmp_path / "big.pt"), tensors)
    with torch.utils.serialization.config.patch({"save.compute_crc32": False}):
        torch.save(tensors, tmp_path / "unchecked.pt")
    assert_same(mp.read_arrays(tmp_path / "unchecked.pt"), tensors)


def test_arguments_may_be_any_tensor():
    parameter = nn.Parameter(torch.tensor(VALUES))
    for values in (parameter, parameter.bfloat16(), parameter.to_sparse(), list(parameter)):
        assert checks.finite(values, "w").tolist() == VALUES
    with pytest.raises(mp.InputError, match="w must be.*meta tensor"):
        checks.finite(parameter.to("meta"), "w")


@pytest.mark.parametrize(
    ("name", "array"),
    [
        ("min_rank1_node01_1.pt", "rnn._L"),
        ("wang_TFmodel3.pth", "recurrent_layer.weight"),
        ("flesch_interleaved_run0.pkl", "W_h"),
    ],
)
def test_published_models(name, array):
    if not (path := FOLDER / name).exists():
        pytest.skip("the published networks are absent")
    assert mp.read_arrays(path)[array].ndim == 2


@both_formats
def test_cuda_tensors_load_without_a_gpu(saved, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:0")
        path = saved({"w": torch.tensor(VALUES)})
    assert b"cuda:0" in path.read_bytes()
    assert mp.read_arrays(path)["w"].tolist() == VALUES


@both_formats
def test_truncated(saved):
    path = saved({"w": torch.ones(1000)})
    whole = path.read_bytes()
    for length in (30, 200, len(whole) - 50):
        path.write_bytes(whole[:length])
        with pytest.raises(mp.InputError, match=r"net\.bin is truncated"):
            mp.read_arrays(path)


@both_formats
def test_an_expanded_tensor_counts_at_full_size(saved):
    with pytest.raises(mp.InputError, match="unpacks to"):
        mp.read_arrays(saved({"w": torch.ones(1).expand(10**5, 10**5)}))


@pytest.mark.parametrize("zipped", [True])
def test_a_torch_model_gives_the_same_outputs(saved):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 9), nn.ReLU(), nn.Linear(9, 1, bias=False)).double()
    network = mp.read_network(
        saved(model.state_dict()),
        output_weights="2.weight",
        input_weights="0.weight[:, :2]",
        context_weights="0.weight[:, 2:]",
        biases="0.bias",
        activation="relu",
        cue_amplitude=0.5,
        divided_by_n=False,
    )
    expected = model(torch.tensor([0.25, -0.75, 0.0, 0.5]).double()).item()
    assert network([0.25, -0.75], context=1) == pytest.approx(expected, rel=1e-12)
