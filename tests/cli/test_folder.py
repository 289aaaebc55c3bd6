import json
import math

from jaxcopy.cli.folder import Folder


def test_a_number_that_is_not_finite_is_saved_as_null(tmp_path):
    Folder(tmp_path, "solve", [], inputs=[]).save_result({"a": math.inf, "b": [{"c": (1.5, math.nan)}]})
    saved = json.loads((tmp_path / "result.json").read_text())
    assert (saved["a"], saved["b"]) == (None, [{"c": [1.5, None]}])
