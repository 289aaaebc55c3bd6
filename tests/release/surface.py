"""Describe what users' programs rely on, in whichever jaxcopy is imported.

To record a release, run this file on a checkout of it. A record is never made again:

    PYTHONPATH=CHECKOUT python tests/release/surface.py tests/release/VERSION_OR_COMMIT
"""

import contextlib
import dataclasses
import hashlib
import inspect
import io
import json
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import typer

import jaxcopy as jc
from jaxcopy.cli import main
from jaxcopy.cli.app import app

RESULT_CLASSES = {
    "Timescales": "coalescent.results",
    "Quasistationary": "coalescent.results",
    "Ensemble": "ensembles.ensemble",
    "Scan": "ensembles.scan",
    "Point": "ensembles.scan",
    "Fit": "inference.fit",
    "CopyingRuns": "simulation.copying",
    "Genealogies": "simulation.lineages",
    "Estimate": "simulation.estimate",
}
INPUTS = {
    "links.csv": "source,target,weight\na,b,1\nb,c,2\nc,d,1\n",
    "observed.csv": ",a,b,c,d\na,3,6,7,8\nb,6,4,6,7\nc,7,6,4,6\nd,8,7,6,3\n",
    "places.csv": "sample,x,y\na,0,0\nb,3,0\nc,3,2\nd,0,2\n",
    "island.yaml": "time_units: generations\ndemes:\n- {name: main, epochs: [{start_size: 100}]}\n"
    "- {name: isle, ancestors: [main], start_time: 50, epochs: [{start_size: 10, end_size: 20}]}\n"
    "migrations: [{demes: [main, isle], rate: 0.01}]\n",
}
COMMANDS = {
    "solve": "solve links.csv --json --out out",
    "solve_edges": "solve links.csv --layout edges --decimal point",
    "solve_matrix": "solve observed.csv --layout matrix --decimal comma",
    "solve_everything": "solve links.csv --json --out out --sensitivity --benefit-cost --times 0,1 "
    "--coalescence-times --fst --mutation-rate 0.1",
    "solve_estimate": "solve complete:30 --json --out out --estimate --rtol 0.1",
    "solve_partly_failed": "solve links.csv --json --out out --mutation-rate 0.5",
    "solve_several": "solve links.csv ring:5 nothing.csv --json --out out",
    "history": "history island.yaml --pair main,isle --json --out out",
    "simulate": "simulate links.csv --json --out out --site-size 2 --replicates 2",
    "fit": "fit links.csv observed.csv --json --out out --shared-c",
    "fit_unfinished": "fit links.csv observed.csv --json --shared-c --max-steps 1",
    "fit_grid": "fit grid:12 observed.csv --samples places.csv --smoothness 1 --json --out out",
    "scan": "scan --n 10 --p 0,0.1 --realisations 2 --seed 1 --profile --out out",
    "scan_family": "scan --family geometric --n 12 --degree 4 --realisations 2 --elasticities --out out",
    "help": "--help",
    "unknown_flag": "solve links.csv --no-such-flag",
    "missing_file": "solve nothing.csv",
    "bad_value": "solve links.csv --c -1",
}
KEPT = ("solve", "solve_several", "history", "simulate", "fit", "fit_grid", "scan", "scan_family")
MADE_TO_FAIL = {COMMANDS["solve_partly_failed"]: "equilibrium_diversity"}
SEEDED_NETWORKS = [(0, 10, 0.1), (1, 40, 0.5), (2, 80, 0.02), (3, 1001, 0.005)]  # Seed, n, p: both storages.


def parameters(function):
    return [
        {"name": p.name, "kind": p.kind.name} | ({} if p.default is p.empty else {"default": repr(p.default)})
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """Each public field or property with None, and each method with its parameters."""
    found = dict.fromkeys(f.name for f in dataclasses.fields(cls)) if dataclasses.is_dataclass(cls) else {}
    for name in dir(cls):
        value = getattr(cls, name)
        if not name.startswith("_") and not hasattr(Exception, name):
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            found[name] = parameters(value) if is_method else None
    return {name: member for name, member in found.items() if not name.startswith("_")}


def describe(value):
    return {"members": members(value)} if inspect.isclass(value) else {"parameters": parameters(value)}


def public_names():
    values = {name: getattr(jc, name) for name in jc.__all__ if name != "plot"}
    values |= {f"plot.{name}": value for name, value in vars(jc.plot).items() if inspect.isfunction(value)}
    found = {name: {"exported": True, "module": v.__module__} | describe(v) for name, v in values.items()}
    for name, home in RESULT_CLASSES.items():
        cls = getattr(import_module(f"jaxcopy.{home}"), name)
        found.setdefault(name, {"exported": False, "module": cls.__module__} | describe(cls))
    return found


def flags():
    """For each command, its arguments in order and its options by spelling."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        found[name] = {"arguments": [], "options": {}}
        for p in command.params:
            facts = {"required": p.required, "default": repr(p.default)}
            if p.param_type_name == "argument":
                found[name]["arguments"].append(facts)
                continue
            facts |= {"is_flag": p.is_flag}
            found[name]["options"] |= dict.fromkeys([*p.opts, *p.secondary_opts], facts)
    return found


def run(command, folder):
    """Run a command in a folder, and give its exit status and its output."""
    for name, text in INPUTS.items():
        (folder / name).write_text(text)
    failing = (
        {MADE_TO_FAIL[command]: mock.Mock(side_effect=jc.ConvergenceError)} if command in MADE_TO_FAIL else {}
    )
    with (
        mock.patch.multiple(jc, **failing) if failing else contextlib.nullcontext(),
        contextlib.chdir(folder),
        mock.patch.object(sys, "argv", ["jaxcopy", *command.split()]),
        contextlib.redirect_stdout(io.StringIO()) as output,
    ):
        try:
            main()
        except SystemExit as stop:
            return stop.code, output.getvalue()
    raise AssertionError("The command gave no exit status.")


def keys(value, path=""):
    """The path and JSON type of every value, such as `links[].rate: number`."""
    if isinstance(value, dict):
        return {key for name, item in value.items() for key in keys(item, f"{path}.{name}".lstrip("."))}
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}[]")}
    kinds = {bool: "boolean", int: "number", float: "number", str: "string", type(None): "null"}
    return {f"{path}: {kinds[type(value)]}"}


def outcome(command, folder):
    """The exit status, the keys of the output, and each saved file's keys or columns."""
    status, output = run(command, folder)
    files = {}
    for path in sorted((folder / "out").glob("[!.]*.*")):
        if path.suffix == ".json":
            files[path.name] = sorted(keys(json.loads(path.read_text())))
        else:
            files[path.name] = path.read_text().splitlines()[0].split(",") if path.suffix == ".csv" else []
    printed = sorted(keys(json.loads(output))) if "--json" in command else []
    return {"status": status, "printed": printed, "files": files}


def fingerprint(seed, n, p):
    sources, targets, _ = jc.small_world(jax.random.key(seed), n, p).links()
    links = sorted(np.sort(np.column_stack([sources, targets]), axis=1).tolist())
    return hashlib.sha256(json.dumps(links).encode()).hexdigest()[:16]


def record(destination):
    destination.mkdir()
    outcomes = {}
    for name, command in COMMANDS.items():
        with tempfile.TemporaryDirectory() as folder:
            outcomes[name] = {"command": command} | outcome(command, Path(folder))
            if name in KEPT:
                ignored = shutil.ignore_patterns("*.png", ".lock")
                shutil.copytree(Path(folder, "out"), destination / name, ignore=ignored)
    networks = [{"arguments": case, "fingerprint": fingerprint(*case)} for case in SEEDED_NETWORKS]
    facts = {"names": public_names(), "flags": flags(), "outcomes": outcomes, "networks": networks}
    for name, fact in facts.items():
        (destination / f"{name}.json").write_text(json.dumps(fact, indent=1) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
