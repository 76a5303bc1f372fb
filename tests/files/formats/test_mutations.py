"""Whatever is done to a pickle, reading it soon ends in arrays or in one `InputError`."""

import argparse
import io
import pickle
import pickletools
import random
import time
import warnings
import zipfile
from collections import Counter

import numpy as np
import pytest
import scipy.sparse

import maxent_ppl as mp
from maxent_ppl.support import limits

W = np.arange(6.0).reshape(2, 3)
EXTREMES = [pickle.dumps(x, 2)[2:-1] for x in (0, -1, 2**31 - 1, 2**62, 1e308, None, (), "O8", [])]


def instructions(data):
    """The bytes of each instruction; what follows the pickles stays in one piece."""
    stream, starts = io.BytesIO(data), []
    while data[stream.tell() :].startswith((b"\x80", b"c")):
        starts += [position for _, _, position in pickletools.genops(stream)]
    starts.append(stream.tell())
    return [data[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]


def mutated(pieces, rng):
    """Most random bytes fail at once, so also exchange whole instructions, and numbers."""
    pieces = list(pieces)
    numbers = [i for i, piece in enumerate(pieces) if piece[:1] in (b"K", b"J", b"I")]
    for _ in range(rng.choice([1, 1, 2, 4])):
        place = rng.randrange(len(pieces))
        match rng.randrange(6):
            case 0 if piece := bytearray(pieces[place]):
                piece[rng.randrange(len(piece))] = rng.randrange(256)
                pieces[place] = bytes(piece)
            case 1:
                pieces[place] = pieces[place] * rng.choice([0, 2, 200])
            case 2:
                pieces[place] = rng.choice(pieces)
            case 3:
                pieces[rng.choice(numbers)] = rng.choice(EXTREMES)
            case 4:
                pieces[rng.choice(numbers)] = b"h" + bytes([rng.randrange(60)])  # a reference
            case 5:
                pieces[rng.choice(numbers)] = b"K" + bytes([rng.randrange(8)])
    return b"".join(pieces)


def sample(kind):
    """The bytes to mutate, and the other members if they go into an archive."""
    if isinstance(kind, int):
        net = argparse.Namespace(w=W, J=scipy.sparse.csr_array(W), m=np.ma.array(W, mask=W > 3))
        net.parts = [np.float32(1), np.zeros(2, "i2,f4"), np.array([W, None], object), net]
        return pickle.dumps(net, kind), {}
    torch = pytest.importorskip("torch")
    model, tensor = torch.nn.Linear(2, 3), torch.tensor(W).float()
    model.parts = [tensor.T[1:], tensor.bfloat16(), tensor.to_sparse(), tensor.to_sparse_csr()]
    model.more = [tensor.to(torch.uint16), torch.quantize_per_tensor(tensor, 0.1, 0, torch.qint8)]
    torch.save(model, file := io.BytesIO(), _use_new_zipfile_serialization=kind == "zip")
    if kind == "legacy":
        return file.getvalue(), {}
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    return members.pop("archive/data.pkl"), members


@pytest.mark.parametrize("count", [150, pytest.param(2500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", [0, 2, 5, "zip", "legacy"])
def test_mutations(tmp_path, monkeypatch, kind, count):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10**8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch's, of its experimental features
        data, members = sample(kind)
    pieces, path, outcomes = instructions(data), tmp_path / "net.pt", Counter()
    for seed in range(count):
        data = mutated(pieces, random.Random(seed))
        if members:
            with zipfile.ZipFile(path, "w") as archive:
                for name, content in (members | {"archive/data.pkl": data}).items():
                    archive.writestr(name, content)
        else:
            path.write_bytes(data)
        start = time.thread_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            warnings.simplefilter("ignore", mp.MaxEntWarning)
            try:
                arrays = mp.read_arrays(path)
            except mp.InputError as error:
                outcome, clear = "error", str(path) in str(error) and len(str(error)) < 2000
            else:  # a copy touches every element
                outcome, clear = "arrays", all(a.copy().dtype.kind != "O" for a in arrays.values())
        assert clear, seed
        assert not caught, seed
        assert time.thread_time() - start < 5, seed
        outcomes[outcome] += 1
    assert min(outcomes["arrays"], outcomes["error"]) > count / 20
