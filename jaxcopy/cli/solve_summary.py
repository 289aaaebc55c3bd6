"""The timescales that `jaxcopy solve` reports, as fields and in words."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jaxcopy as jc
from jaxcopy.cli.failures import explain, solver_failures
from jaxcopy.cli.terminal import tell

if TYPE_CHECKING:
    from jaxcopy.model.model import Model

SEPARATION = 10
"""How many times longer than the next timescale T2 must be for the two to count as separate."""


class _Row(NamedTuple):
    """A printed line, such as: T2 = 33.2 +- 0.3  two lineages merge."""

    name: str
    value: float
    meaning: str = ""
    error: str = ""


def solved(model: "Model", method: str, rtol: float) -> dict[str, Any]:
    """The fields of T1 and T2. Without detailed balance T3 may take longer, and is left for `solved_t3`."""
    result = jc.timescales(model, method=method, rtol=rtol)
    details = {"method": result.method, "steps": int(result.steps), "residual": float(result.residual)}
    return _fields_of(result, model, details)


def needs_t3(report: dict[str, Any]) -> bool:
    """Whether T3 needs a solve of its own. Under detailed balance it is T1, and sampling cannot find it."""
    return not report["reversible"] and report["method"] != "estimate"


def solved_t3(model: "Model", report: dict[str, Any]) -> dict[str, Any]:
    """The fields that T3 changes. If it is not found there are none, and the verdict says so."""
    try:
        return _fields(report["t1"], report["t2"], float(jc.third_timescale(model, rtol=report["rtol"])))
    except solver_failures() as error:
        tell(f"T3 was not found. {explain(error)}")
        return {}


def estimated(model: "Model", seed: int, rtol: float) -> dict[str, Any]:
    """The fields of a sampled T2."""
    import jax

    result = jc.estimate_t2(jax.random.key(seed), model, rtol=rtol)
    details = {"method": "estimate", "standard_error": float(result.standard_error), "seed": seed}
    for name in ("elasticity_c", "elasticity_m", "elasticity_error"):
        details[name] = float(getattr(result, name))
    details["estimator"] = result.method
    return _fields_of(result, model, details)


def _fields_of(result: Any, model: "Model", details: dict[str, Any]) -> dict[str, Any]:
    t1, t2 = float(result.t1), float(result.t2)
    return _fields(t1, t2, t1 if model.reversible else None) | details | {"converged": bool(result.converged)}


def times_in_words(report: dict[str, Any]) -> str:
    error = f" +- {report['standard_error']:.2g}" if "standard_error" in report else ""
    sites = f"{report['sites']} site{'s' * (report['sites'] > 1)}"
    balance = "in detailed balance" if report["reversible"] else "not in detailed balance"
    rows = _rows(
        report,
        _Row("T1", report["t1"], "one lineage forgets where it began"),
        _Row("T2", report["t2"], "two lineages merge (in generations, 2 N_e for diploids)", error),
        _Row("T1 / T2", report["ratio"]),
    )
    return "\n".join(
        [f"{sites}, {balance}, site size {report['site_size']:g} (method: {report['method']})", *rows]
    )


def verdict_in_words(report: dict[str, Any]) -> str:
    if report["reversible"] or (t3 := report["t3"]) is None:
        return _verdict(report)
    rows = _rows(
        report, _Row("T3", t3, "two lineages forget where they began"), _Row("T3 / T2", t3 / report["t2"])
    )
    return "\n".join([*rows, _verdict(report)])


def _rows(report: dict[str, Any], *rows: _Row) -> list[str]:
    """The lines, with their meanings aligned."""
    numbers = [f"{row.value:.{digits_shown(report)}g}{row.error}" for row in rows]
    width = max(map(len, numbers))
    return [
        f"{row.name:<7} = {number:<{width}}  {row.meaning}".rstrip()
        for row, number in zip(rows, numbers, strict=True)
    ]


def extras_in_words(report: dict[str, Any]) -> list[str]:
    lines = []
    if "critical_benefit_cost" in report:
        threshold = report["critical_benefit_cost"]
        favoured = threshold is not None and threshold > 0
        number = "infinity" if threshold is None else f"{threshold:.{digits_shown(report)}g}"
        meaning = "cooperation is favoured above this ratio" if favoured else "cooperation is never favoured"
        lines.append(f"(b/c)*  = {number}  {meaning}")
    if leading := report.get("sensitivity"):
        lines += ["", "Elasticities: raising a rate by 1% changes T2 by so many percent."]
        lines.append(f"{'c':>10} {'m':>10}  site")
        for row in leading["sites"]:
            lines.append(f"{row['elasticity_c']:+10.3g} {row['elasticity_m']:+10.3g}  {row['site']}")
        lines.append(f"{'m_ij':>10}  link j -> i (i copies from j)")
        for row in leading["links"]:
            lines.append(f"{row['elasticity']:+10.3g}  {row['source']} -> {row['target']}")
    return [line.replace("\n", "\\n") for line in lines]  # A label may not start a line of its own.


def digits_shown(report: dict[str, Any]) -> int:
    """Numbers are printed to one digit beyond the tolerance, and to four at least."""
    return max(4, 1 + round(-math.log10(report["rtol"])))


def _fields(t1: float, t2: float, t3: float | None) -> dict[str, Any]:
    # T3 is at least T1, so T1 alone can rule a separation out, but cannot prove one.
    separated = None if t3 is None and t2 >= SEPARATION * t1 else t2 >= SEPARATION * (t3 or t1)
    return {"t1": t1, "t2": t2, "t3": t3, "ratio": t1 / t2 if t2 else 0.0, "separated": separated}


def _verdict(report: dict[str, Any]) -> str:
    if report["sites"] == 1:
        return "One site has no structure, so an unstructured model applies exactly."
    name = "T1" if report["reversible"] or report["t3"] is None else "T3"
    factor = report["t2"] / report[name.lower()]
    comparison = f"T2 is {math.floor(factor * 10 + 1e-6) / 10:.1f} times {name}"  # 9.97 must not read as 10.
    if report["separated"] is None:
        return f"{comparison}, but without T3 it is not known whether the timescales separate."
    if report["separated"]:
        return f"The timescales separate ({comparison}), so an unstructured model with this T2 applies."
    return (
        f"The timescales do not separate ({comparison}, short of {SEPARATION}), "
        "so an unstructured model does not apply."
    )
