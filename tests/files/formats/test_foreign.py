import bz2
import gzip
import lzma

import pytest

import maxent_ppl as mp

RDS = b"X\n\0\0\0\3\0\4\2\2\0\3\5\0"


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("content", [RDS, b"RDX3\n" + RDS, b"A\n3\n262658\n197888\n5\n"])
def test_r_is_named_whatever_its_suffix(tmp_path, pack, content):
    (tmp_path / "net").write_bytes(pack(content))
    with pytest.raises(mp.InputError, match="is an R data file.*writeMat"):
        mp.read_arrays(tmp_path / "net")


@pytest.mark.parametrize("name", ["", "model.ckpt", "model.ckpt.index"])
def test_a_tensorflow_checkpoint_is_named_with_its_prefix(tmp_path, name):
    for part in ("index", "data-00000-of-00001"):
        (tmp_path / f"model.ckpt.{part}").write_bytes(b"\0\1")
    with pytest.raises(mp.InputError, match=r"load_checkpoint\('.*model\.ckpt'\)"):
        mp.read_network(tmp_path / name)
