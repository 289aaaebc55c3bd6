"""The folder in which the command line keeps compiled programs for the next run.

JAX's own size limit is left off. It locks the folder for each read, lists it for each write, and up to
JAX 0.10 fails on entries that were written without it.
"""

import atexit
import contextlib
import os
import re
import stat
import warnings
from pathlib import Path
from typing import Any

MOST_BYTES = 500 * 10**6  # A program takes up to about a megabyte, so this holds hundreds.
_ENTRY_WRITTEN = "/jax/compilation_cache/cache_misses"  # JAX's event for a program that it had to compile.
_ENTRY_FAILED = r"Error (?:reading|writing) persistent compilation cache entry for '(.*?)'"


def keep_compiled_programs() -> None:
    """Turn JAX's cache on. A run that compiles nothing never lists the folder."""
    import jax

    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder is None:  # The size of a folder that the user chose is the user's affair.
        if not (folder := _private_folder()):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        _trim_at_exit_if_grown(folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # Many quick ones add up.
    if folder:
        _replace_damaged_entries(Path(folder))


def trim(folder: Path) -> None:
    """Delete the entries that were used longest ago, until the rest fit in `MOST_BYTES`."""
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another run may be trimming too.
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > MOST_BYTES:
            _delete(path)


def _private_folder() -> Path | None:
    """JAX runs what it finds in the cache, so the folder must be the user's alone."""
    import platformdirs

    folder = platformdirs.user_cache_path("jaxcopy")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    shared = os.name == "posix" and (status.st_uid != os.getuid() or others_may_write)
    return None if shared else folder


def _trim_at_exit_if_grown(folder: Path) -> None:
    import jax

    def listen(event: str, **_: Any) -> None:
        if event == _ENTRY_WRITTEN:
            atexit.unregister(trim)  # So that it runs once, however many entries are written.
            atexit.register(trim, folder)

    jax.monitoring.register_event_listener(listen)


def _replace_damaged_entries(folder: Path) -> None:
    """JAX warns of an entry that it cannot read and compiles again, but writes only where there is no file.

    So delete the entry in place of showing the warning. That names the function and not the entry, so the
    function's programs for other shapes go too.
    """
    show = warnings.showwarning

    def delete_or_show(message: Warning | str, *where: Any, **options: Any) -> None:
        if failed := re.match(_ENTRY_FAILED, str(message)):
            for path in folder.glob("*-cache"):
                if path.name.startswith(f"{failed[1]}-"):
                    _delete(path)
        else:
            show(message, *where, **options)

    warnings.filterwarnings("always", _ENTRY_FAILED)
    warnings.showwarning = delete_or_show


def _delete(path: Path) -> None:
    with contextlib.suppress(OSError):  # A cache that cannot be mended costs only time.
        path.unlink()
