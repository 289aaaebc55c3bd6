"""Run the benchmarks, and write their tables and chart into the performance page.

python -m experiments.benchmarks [NAME ...] [--device gpu] [--data FOLDER] [--prototypes FOLDER] [--page FILE]
"""

import argparse
import importlib
import math
import os
import platform
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt

from experiments.benchmarks.harness import Row

NAMES = [
    "first_answers",
    "startup",
    "transformed",
    "ensembles",
    "timescales",
    "standard",
    "directed",
    "gradients",
    "coalescence",
    "lineages",
    "limits",
    "real",
    "coral",
    "dissection",
    "probes",
    "history",
    "fitting",
    "simulation",
    "reading",
]
NEED_DATA, TAKE_DATA = ("real", "coral", "fitting"), ("startup", "history", "dissection")
TAKE_SKETCHES = ("transformed", "dissection", "lineages")
ROOT = Path(__file__).parents[2]


def figure(value: float, unit: str = "") -> str:
    return "" if math.isnan(value) else f"{float(f'{value:.3g}'):g}{unit}"


def hardware() -> str:
    device, info = jax.devices()[0], Path("/proc/cpuinfo")
    if device.platform != "cpu":
        return device.device_kind
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{os.cpu_count()} CPU cores ({name[1] if name else platform.machine()})"


def tables(rows: list[Row]) -> str:
    """Rivals and yardsticks get a table each, so that a cost of three `eigh`s is not read as a loss."""
    parts = []
    for is_yardstick in (False, True):
        if cells := [columns(row) for row in rows if row.is_yardstick == is_yardstick]:
            used = [name for name in cells[0] if any(row[name] for row in cells)]
            lines = [used, ["---"] * len(used), *([row[name] for name in used] for row in cells)]
            parts.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
    return "\n\n".join(parts)


def columns(row: Row) -> dict[str, str]:
    ours = {
        "Case": row.case,
        "jaxcopy": figure(row.seconds, " s"),
        "First call adds": f"{row.compile_seconds:.1f} s" * (row.compile_seconds >= 0.05),
        "Peak": figure(row.peak_bytes / 1e6, " MB"),
    }
    its_time = figure(row.peer_seconds, " s")
    if row.is_yardstick:
        beside = {
            "Yardstick": row.peer,
            "Its time": its_time,
            "Cost in yardsticks": figure(row.seconds / row.peer_seconds),
        }
    else:
        beside = {
            "Rival": row.peer,
            "Its time": its_time,
            "Times faster": figure(row.peer_seconds / row.seconds),
        }
    return ours | beside | {"Note": row.note}


def write_block(page: Path, name: str, rows: list[Row]) -> None:
    """The page names its machine once. A table from any other names its own."""
    machine = f"Measured on {hardware()}, with Python {platform.python_version()} and JAX {jax.__version__}."
    text = page.read_text() if page.exists() else f"{machine}\n"
    heading = "" if machine in text.split("<!--")[0] else f"{machine}\n\n"
    block = f"<!-- {name} -->\n{heading}{tables(rows)}\n<!-- end -->"
    old = re.search(rf"<!-- {name} -->.*?<!-- end -->", text, re.DOTALL)
    page.write_text(text.replace(old[0], block) if old else f"{text}\n## {name}\n\n{block}\n")


def chart(rows: list[Row], path: Path) -> None:
    fig, ax = plt.subplots(figsize=(7.5, 3.2), layout="constrained")
    bars = ax.barh([row.case for row in rows], [row.peer_seconds / row.seconds for row in rows])
    ax.bar_label(
        bars, [f"{row.seconds:.2f} s against {row.peer_seconds:.2f} s" for row in rows], padding=4, fontsize=8
    )
    ax.set(xlabel="speed of timescales over the best rival's")
    ax.margins(x=0.45)
    ax.invert_yaxis()
    path.parent.mkdir(exist_ok=True)
    fig.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description="Run the benchmarks, and write their results into a page.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--data", type=Path, help="the folder of the real data, which are skipped without it")
    parser.add_argument("--prototypes", type=Path, help="the folder of the sketches that serve as yardsticks")
    parser.add_argument("--phasegen", type=Path, help="a Python that has PhaseGen, a rival under the GPL")
    parser.add_argument("--page", type=Path, help="write here, and not into the manual")
    options = parser.parse_args()
    if unknown := set(options.names) - {"agreement", *NAMES}:
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    os.environ["JAX_PLATFORMS"] = "cuda,cpu" if options.device == "gpu" else "cpu"  # For new processes too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Or they would find the card taken.
    jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"])
    jax.config.update("jax_enable_x64", True)
    if options.device == "gpu" and not has_card():
        parser.error(
            'JAX finds no card. Install its plugin with pip install ".[cuda]", or leave out --device.'
        )

    page = options.page or ROOT / "docs" / "performance.md"
    for name in options.names or ["agreement"] * (options.device == "gpu") + NAMES:
        if name in NEED_DATA and not options.data:
            print(f"Skipping {name}, which needs --data.")
            continue
        measure, rows = importlib.import_module(f"experiments.benchmarks.{name}").measure, []
        folders = [options.data] * (name in NEED_DATA + TAKE_DATA) + [options.prototypes] * (
            name in TAKE_SKETCHES
        )
        for row in measure(*folders, *[options.phasegen] * (name == "lineages")):
            print(*filter(None, columns(row).values()), sep=" | ", flush=True)
            rows.append(row)
        write_block(page, name, rows)
        if name == "timescales":
            chart(rows, page.parent / "figures" / f"{page.stem}.png")


def has_card() -> bool:
    try:
        return jax.default_backend() == "gpu"
    except (RuntimeError, AssertionError):
        return False


if __name__ == "__main__":
    main()
