"""The folder that `--out` names: tables, figures, and a result file that lists them."""

import json
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxcopy.cli.terminal import strict_json, tell
from jaxcopy.io.write import atomic_file, require_folder, write_matrix, write_rows, write_text

FORMAT_VERSION = 1
_RESULT = "result.json"
_MOST_NUMBERS_AS_TEXT = 2_000_000  # About 40 MB of CSV, with every digit.


class Folder:
    """Where one run of a command saves its files. Opening it checks all that can be checked beforehand.

    `stems` names every file that the command may write, without its extension. `inputs` are the paths that
    it reads, none of which may be among those files.
    """

    def __init__(self, path: Path, command: str, stems: Iterable[str], *, inputs: Iterable[Any]) -> None:
        self.path = require_folder(path)
        self._format = f"jaxcopy {command}"
        self._written: list[str] = []
        self._require_own_result()
        possible = (
            self.path / f"{stem}.{kind}" for stem in stems for kind in ("csv", "npz", "png", "geojson")
        )
        self._earlier = [file for file in possible if file.exists()]
        for given in (Path(name).resolve() for name in inputs if name):
            if any(file.resolve() == given for file in self._earlier):
                raise ValueError(f"The results could replace the input {given}. Choose another --out.")

    def save_table(self, stem: str, header: Sequence[Any], rows: Iterable[Iterable[Any]]) -> None:
        write_rows(self.path / f"{stem}.csv", header, rows)
        self._written.append(f"{stem}.csv")

    def save_pairs(self, stem: str, values: Any, labels: Sequence[Hashable], *, times: Any = None) -> None:
        """An N x N array, or one for each of `times`: as a table, or in NumPy's format if it is large."""
        values = np.asarray(values)
        if values.size > _MOST_NUMBERS_AS_TEXT:
            arrays = {"values": values, "labels": [str(label) for label in labels]}
            with atomic_file(self.path / f"{stem}.npz") as file:
                np.savez(file, allow_pickle=False, **arrays, **({} if times is None else {"times": times}))
            self._written.append(f"{stem}.npz")
        elif times is None:
            write_matrix(self.path / f"{stem}.csv", values, labels)
            self._written.append(f"{stem}.csv")
        else:
            rows = (
                [time, label, *row.tolist()]
                for time, matrix in zip(times, values, strict=True)
                for label, row in zip(labels, matrix, strict=True)
            )
            self.save_table(stem, ["time", "site", *labels], rows)

    def save_text(self, name: str, text: str) -> None:
        write_text(self.path / name, text)
        self._written.append(name)

    @contextmanager
    def figure(self, stem: str) -> Iterator[Any]:
        """Axes to draw on, which are then saved."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 5.6), dpi=130, layout="constrained")
        yield figure.subplots()
        with atomic_file(self.path / f"{stem}.png") as file:
            figure.savefig(file, format="png")
        self._written.append(f"{stem}.png")

    def save_result(self, report: dict[str, Any]) -> None:
        """The last step. It also says what was saved, and which older files could pass for part of it."""
        result = {"format": self._format, "format_version": FORMAT_VERSION, **report, "files": self._written}
        write_text(self.path / _RESULT, strict_json(result) + "\n")
        tell(f"Saved in {self.path}: {', '.join([_RESULT, *self._written])}")
        if stale := [file.name for file in self._earlier if file.name not in self._written]:
            tell(f"Left from an earlier run, and no part of this result: {', '.join(stale)}")

    def _require_own_result(self) -> None:
        """Replace a result file only if this command wrote it, in a format that this version knows."""
        file = self.path / _RESULT
        if not file.exists():
            return
        try:
            earlier = json.loads(file.read_bytes())
            own, newer = earlier["format"] == self._format, earlier["format_version"] > FORMAT_VERSION
        except (ValueError, TypeError, KeyError):
            own = newer = False
        if not own:
            raise ValueError(f"{file} was not written by {self._format}. Choose another --out.")
        if newer:
            raise ValueError(
                f"{file} has format version {earlier['format_version']}, and this jaxcopy knows only "
                f"{FORMAT_VERSION}. Upgrade jaxcopy, or choose another --out."
            )
