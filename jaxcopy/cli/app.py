"""The table of commands."""

import typer

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def describe() -> None:
    """Neutral copying on networks: how fast lineages mix (T1) and merge (T2)."""
