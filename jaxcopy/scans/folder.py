"""The folder of a scan. `settings.json` and `parts/` are the record; the rest is made from them.

Version 2 added the settings that have defaults in `Settings`, and optional arrays to the parts. So a folder
of version 1 is read and extended as it stands, and none of its record is rewritten.
"""

import errno
import json
import logging
import math
import platform
import tempfile
import time
import zipfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jaxcopy.ensembles.members import Columns, failure
from jaxcopy.ensembles.scan import Scan, Table, point_class
from jaxcopy.io.write import DRAFTS, atomic_file, require_folder, write_rows, write_text
from jaxcopy.networks.families import MAY_FALL_APART, OWN
from jaxcopy.scans.tasks import Settings, Task

FORMAT_VERSION = 2
# What a scan writes, and so would overwrite in a folder that is not its own.
_OWN_NAMES = ("parts", "results.csv", "summary.csv", "profiles.csv", "figure.png")
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # As NFS and Lustre answer, on some mounts.
_LONGEST_WRITE = 3600  # Seconds, with room for clocks that differ between machines.


@contextmanager
def claim(folder: str | Path, settings: Settings) -> Iterator[tuple[Path, Settings]]:
    """Hold a folder for one scan, if it is new or has these settings. The lock dies with the process.

    It gives the folder, and the settings with the fingerprint that the folder began with.
    """
    folder = require_folder(folder)
    lock = _lock(folder)
    with lock or nullcontext():
        if not (folder / "settings.json").exists():
            _start(folder, settings)
        settings = _agreed_settings(folder, settings)
        for place in (folder, require_folder(folder / "parts")):
            _remove_drafts(place, older_than=-math.inf if lock else _LONGEST_WRITE)
        yield folder, settings


def _remove_drafts(folder: Path, older_than: float) -> None:
    """Those that a killed scan left. Without a lock, a recent one may be another scan's."""
    for draft in folder.glob(DRAFTS):
        with suppress(FileNotFoundError):
            if time.time() - draft.stat().st_mtime > older_than:
                draft.unlink()


def _lock(folder: Path) -> AbstractContextManager | None:
    """None where the file system has no locks. A marker file in their place would outlive a kill.

    Parts are saved whole and depend only on the settings, so two writers there waste work but spoil nothing.
    """
    if not _has_locks(folder):
        logging.getLogger("jaxcopy.scans").warning(
            "The file system of %s has no locks. The scan goes on without: run only one in it at a time.",
            folder,
        )
        return None
    try:
        return filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another scan is writing in {folder}. Wait for it, or choose another folder."
        ) from None


def _has_locks(folder: Path) -> bool:
    """Try one on a file of our own, so that a refusal cannot come from another scan."""
    try:
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:  # It has no name, so a kill leaves nothing.
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:  # Windows has locks of another kind.
        return True
    except OSError as error:
        return error.errno not in _NO_LOCKS
    return True


def _start(folder: Path, settings: Settings) -> None:
    if taken := [name for name in _OWN_NAMES if (folder / name).exists()]:
        raise ValueError(f"{folder} holds {taken[0]}, but no settings.json of a scan. Choose another folder.")
    record = {"format": "jaxcopy scan", "format_version": FORMAT_VERSION, **settings._asdict()}
    if settings.family in MAY_FALL_APART:
        record["disconnected_draws"] = "the largest component is kept"
    record |= {name: version(name) for name in ("jax", "networkx", "numpy", "scipy")}
    record["python"] = platform.python_version()
    write_text(folder / "settings.json", json.dumps(record, indent=2) + "\n")


def _agreed_settings(folder: Path, settings: Settings) -> Settings:
    """`settings` with the folder's fingerprint, or an error if the folder differs in anything else."""
    record = Settings._field_defaults | _read_record(folder / "settings.json")
    # Other draws still allow a finished scan to be read. `require_same_draws` refuses to extend it.
    settings = settings._replace(draws=record["draws"])
    if conflicts := [
        f"{name} {record.get(name)}, not {value}"
        for name, value in settings._asdict().items()
        if record.get(name) != value
    ]:
        raise ValueError(
            f"The scan in {folder} has {'; '.join(conflicts)}. Use its settings, or another folder."
        )
    return settings


def _read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except ValueError:
        record = None
    if not isinstance(record, dict) or record.get("format") != "jaxcopy scan":
        raise ValueError(f"{path} does not hold the settings of a scan. Choose another folder.")
    if record.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {record.get('format_version')!r}, but this jaxcopy reads up to "
            f"version {FORMAT_VERSION}. Upgrade jaxcopy, or choose another folder."
        )
    return record


def save_part(folder: Path, settings: Settings, task: Task, columns: Columns) -> None:
    _agreed_settings(folder, settings)  # Without a lock, another scan may have begun in the same instant.
    point = task.point._asdict()
    stem = "_".join(f"{name}{value}" for name, value in point.items())
    arrays: dict[str, Any] = point | {"start": task.start} | columns
    with atomic_file(folder / "parts" / f"{stem}_{task.start}-{task.stop - 1}.npz") as file:
        np.savez(file, **arrays)


def load_parts(folder: Path, settings: Settings) -> dict[Task, Columns]:
    return dict(_load_part(path, settings) for path in sorted((folder / "parts").glob("n*.npz")))


def _load_part(path: Path, settings: Settings) -> tuple[Task, Columns]:
    kind = point_class(settings.family)
    names = failure("", settings.goal).keys() - {"reasons"}  # A failed member has every column of the goal.
    if settings.family in MAY_FALL_APART:
        names.add("sites")
    if settings.family == OWN:
        names |= {"sites", "seed", "digest"}
    try:
        with open(path, "rb") as file, np.load(file) as part:
            point, start = kind(*(part[name].item() for name in kind._fields)), part["start"].item()
            columns = {name: part[name] for name in names}
            unexplained = np.where(columns["converged"], "", "It did not reach rtol.")  # In version 1.
            columns["reasons"] = part.get("reasons", unexplained)
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{path} is damaged. Delete it, and the scan will compute it again.") from None
    return Task(point, start, start + len(columns["t2"])), columns


def save_tables(folder: Path, scan: Scan, settings: Settings) -> None:
    _save_table(folder / "results.csv", scan.results)
    _save_table(folder / "summary.csv", scan.summary)
    if settings.profile:
        _save_table(folder / "profiles.csv", scan.profiles)


def _save_table(path: Path, table: Table) -> None:
    write_rows(path, list(table), zip(*table.values(), strict=True))
