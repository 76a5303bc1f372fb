import numpy as np
import pytest

import maxent_ppl as mp

torch = pytest.importorskip("torch")

both_formats = pytest.mark.parametrize("zipped", [True, False], ids=["zip", "legacy"])
VALUES = [[0.5, -1.5], [2.0, 0.25]]


@pytest.fixture
def saved(tmp_path, zipped):
    def save(contents):
        torch.save(contents, tmp_path / "net.bin", _use_new_zipfile_serialization=zipped)
        return tmp_path / "net.bin"

    return save


@both_formats
def test_nested_checkpoint(saved):
    tensor = torch.tensor(VALUES)
    model = {"a": torch.nn.Parameter(tensor), "b": tensor.bfloat16(), "c": tensor.T.contiguous().T}
    extras = {"epoch": 3, "loss": np.float64(0.5), "curve": np.ones(2), "foreach": None}
    allowed = set(torch.serialization.get_safe_globals())
    arrays = mp.read_arrays(saved({"model": model, "layers": [tensor], **extras}))
    assert {name: array.tolist() for name, array in arrays.items()} == {
        **dict.fromkeys(["model.a", "model.b", "model.c", "layers.0"], VALUES),
        **{"epoch": 3, "loss": 0.5, "curve": [1, 1]},
    }
    assert set(torch.serialization.get_safe_globals()) == allowed


@both_formats
def test_cuda_tensors_load_without_a_gpu(saved, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:0")
        path = saved({"w": torch.tensor(VALUES)})
    assert b"cuda:0" in path.read_bytes()
    assert mp.read_arrays(path)["w"].tolist() == VALUES


@both_formats
def test_code_in_a_file_is_not_run(saved, capsys):
    class Greeting:
        def __reduce__(self):
            return print, ("hello",)

    for contents in (Greeting(), torch.nn.Linear(2, 2)):
        with pytest.raises(mp.InputError, match="could run code.*state_dict"):
            mp.read_arrays(saved({"model": contents}))
    assert not capsys.readouterr().out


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
    nn = torch.nn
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
