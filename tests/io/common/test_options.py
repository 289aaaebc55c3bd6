import numpy as np
import pytest
import scipy.io
import scipy.sparse

MATRIX = np.array([[0.0, 2], [3, 0]])
WRITERS = {
    "a.npy": lambda path: np.save(path, MATRIX),
    "a.npz": lambda path: np.savez(path, MATRIX),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(MATRIX)),
    "a.mat": lambda path: scipy.io.savemat(path, {"A": MATRIX}),
    "a.mtx": lambda path: scipy.io.mmwrite(path, MATRIX),
}


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [(name, "relation", "vole") for name in WRITERS]
    + [(name, "sheet", "vole") for name in ("a.npy", "sparse.npz", "a.mtx")]
    + [("a.npy", "layout", "edges")],
)
def test_an_option_without_effect_is_reported(name, option, value, tmp_path, read, caplog):
    WRITERS[name](tmp_path / name)
    plain = read(tmp_path / name)
    assert "no effect" not in caplog.text
    assert read(tmp_path / name, **{option: value}) == plain
    assert f"--{option} has no effect" in caplog.text
