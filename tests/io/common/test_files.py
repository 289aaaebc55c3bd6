import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import pytest

import jaxcopy as jc
from jaxcopy.io.common import files

HUGE = 10**12


def claiming_npy():
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": (HUGE, HUGE)}
    )
    return file.getvalue()


def sparse_npz(**changes):
    file = io.BytesIO()
    np.savez(
        file,
        **{"format": "csr", "shape": [2, 2], "data": [1.0], "indices": [1], "indptr": [0, 1, 1]} | changes,
    )
    return file.getvalue()


ALIASES = (
    "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(60)) + "demes: []"
)
REFUSALS = {
    "pajek size": (f"*Vertices {HUGE}\n*Edges\n1 2\n", "claims 1,000,000,000,000 sites"),
    "market size": (f"%%MatrixMarket matrix coordinate pattern general\n{HUGE} {HUGE} 1\n1 2\n", "claims"),
    "market array": (f"%%MatrixMarket matrix array real symmetric\n{HUGE} {HUGE}\n1\n", "claims"),
    "npy shape": (claiming_npy(), "claims"),
    "npz shape": (sparse_npz(shape=[HUGE, HUGE]), "claims"),
    "npz index": (sparse_npz(indices=[10**9]), "not a valid sparse"),
    "npz pointers": (sparse_npz(indptr=[0, 9, 0]), "not a valid sparse"),
    "gml nesting": ("graph [ " + "a [ " * 10_000, "nesting"),
    "xml nesting": ("<graphml>" + "<a>" * 10_000, "nesting"),
    "yaml nesting": ("demes: " + "[" * 200, "nesting"),
    "yaml aliases": (ALIASES, "aliases"),
    "xml entity": ('<!DOCTYPE graphml [<!ENTITY a "aaaa">]><graphml>&a;</graphml>', "entity 'a'"),
    "binary": (b"\xd0\xcf\x11\xe0\0\0", "neither text"),
    "cut gzip": (gzip.compress(b"a b\n" * 100)[:-9], "not a valid gzip"),
    "lfs": ("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 5\n", "Git LFS"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_refusals_allocate_next_to_nothing(case, saved):
    contents, message = REFUSALS[case]
    path = saved(contents, "network")
    with pytest.raises(ValueError, match=message):  # The first time also imports the parser.
        jc.read_model(path)
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        jc.read_model(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_a_huge_site_number_is_only_a_label(saved):
    assert jc.read_network(saved(f"1 {HUGE}\n")).labels == (1, HUGE)


def test_sizes_are_limited_packed_or_not(saved, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 10_000)
    text, archive = b"a b\n" * 5000, io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("[Content_Types].xml", text)
    for contents in text, gzip.compress(text), archive.getvalue():
        with pytest.raises(ValueError, match="too large"):
            jc.read_network(saved(contents))


def test_external_entities_are_not_followed(saved):
    secret = saved("secret", "secret.txt")
    text = f'<!DOCTYPE g [<!ENTITY e SYSTEM "{secret.as_uri()}">]><graphml>&e;</graphml>'
    with pytest.raises(ValueError, match="entity 'e' is not expanded"):
        jc.read_network(saved(text, "a.graphml"))


@pytest.mark.parametrize(("save", "name"), [(np.save, "a.npy"), (np.savez, "a.npz")])
def test_nothing_is_unpickled(save, name, tmp_path):
    save(tmp_path / name, np.array([[0, 1], [1, 0]], object))
    with pytest.raises(ValueError, match="pickled"):
        jc.read_network(tmp_path / name)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    for path in tmp_path / "absent.csv", tmp_path:
        with pytest.raises(ValueError, match=f"{path.name}: .*can be read"):
            jc.read_network(path)


def test_the_format_is_told_past_gz(saved):
    assert files.size_limit(saved("", "a.NPY.gz")) == files.MAX_ARRAY_BYTES
    with pytest.raises(ValueError, match=r"\.dot files are not read"):
        jc.read_network(saved(gzip.compress(b"graph {\na -- b\n}\n"), "a.dot.gz"))
