"""The table of commands."""

import typer

from jaxcopy.cli.fit.command import fit
from jaxcopy.cli.history import history
from jaxcopy.cli.scan import scan
from jaxcopy.cli.simulate import simulate
from jaxcopy.cli.solve import solve

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def describe() -> None:
    """Neutral copying on networks: how fast lineages mix (T1) and merge (T2)."""


app.command()(solve)
app.command()(scan)
app.command()(simulate)
app.command()(fit)
app.command()(history)
