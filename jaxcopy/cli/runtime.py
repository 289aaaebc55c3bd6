"""JAX's settings for the command line. The library itself changes none."""

import os
from typing import Annotated

import typer

Float32 = Annotated[bool, typer.Option("--float32", help="Compute in single precision, to 1e-4.")]


def start_jax(float32: bool = False) -> None:
    """Set the precision, and keep compiled programs for the next run."""
    import jax
    import platformdirs

    jax.config.update("jax_enable_x64", not float32)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        # JAX runs what it finds there, so the folder must be the user's alone.
        folder = platformdirs.user_cache_path("jaxcopy")
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
        except OSError:
            return
        if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def compile_quickly() -> None:
    """For a problem so small that optimising its programs takes longer than running them."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
