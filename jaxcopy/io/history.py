"""Reading a history from a demes file."""

from pathlib import Path
from typing import Any

from jaxcopy.checks import whole_number
from jaxcopy.io.common.files import counted, decode, log, naming, read_bytes
from jaxcopy.io.formats.demes_yaml import load_demes
from jaxcopy.model.history import History


def read_history(path: str | Path, *, model: int | None = None) -> History:
    """Read a demographic model in the demes format, with all its changes over time.

    Args:
        path: a YAML or JSON file, which may be gzipped. Its sizes count diploids, so c = 1 / (2 size).
        model: which to read, counting from 1, if the file holds several YAML documents.

    Returns:
        The `History`. Every time is in generations, even if the file gives years.

    Raises:
        ValueError: if the file is not a valid demes model, has selfing or cloning, or holds several
            models and none is chosen.

    Example:
        >>> import pathlib, tempfile
        >>> text = "time_units: generations\\ndemes: [{name: A, epochs: [{start_size: 500}]}]"
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "deme.yaml")
        ...     _ = file.write_text(text)
        ...     print(np.round(jc.coalescence_times(jc.read_history(file))))
        [[1000.]]
    """
    return read_history_and_graph(path, model)[0]


def read_history_and_graph(path: str | Path, model: int | None) -> tuple[History, Any]:
    """`read_history`, and the `demes.Graph` in the file's own unit of time."""
    number = None if model is None else whole_number("model", model)
    with naming(path) as file:
        graph = load_demes(decode(read_bytes(file)), number)
        history = History.from_demes(graph)
    log.info(
        f"Read {path}: {counted(len(graph.demes), 'deme')}, {len(history.labels):,} alive at time 0; "
        f"{counted(len(history.start_times), 'epoch')}; c = 1 / (2 size), for diploids; "
        "times are in generations."
    )
    return history, graph
