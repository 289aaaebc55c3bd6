"""The second symmetric mode of B within the closed class, by Arnoldi's method on a function of B.

The function must rank modes by their decay, whatever their oscillation. The exponential does that exactly,
but costs a product for each hop in a time T1. Stiffer models use a resolvent.
"""

from typing import NamedTuple

from jax import Array

from jaxcopy.backend import shortcut, try_in_turn, update_if, xp
from jaxcopy.linalg.arnoldi import Eigenpair, LinearMap, arnoldi
from jaxcopy.linalg.exponential import by_products
from jaxcopy.linalg.inverse_iteration import generic_vector
from jaxcopy.model.prepared import Prepared
from jaxcopy.operators.pairs import symmetric_part
from jaxcopy.precision import epsilon, well_resolved
from jaxcopy.progress import report
from jaxcopy.solvers.linear_system import solve_pairs
from jaxcopy.solvers.reduction.resolvent import general_resolvent
from jaxcopy.solvers.types import Relaxation

BASIS = 30
_MOST_STEPS = 600
_STEPS_PER_CHECK = 5
# Both functions take a mode as slow as lambda_1 to over 1/3. Where the next value is below this, such a mode
# would have outgrown it a millionfold within one check, so that value need not be resolved.
_FAR_BELOW = 0.01
_MOST_HOPS = 3000  # In a time T1. Beyond this the exponential costs too many products.
# The exponential's time, in hops. Any time ranks the modes rightly. A shorter one leaves more to Arnoldi.
_HOPS_PER_STEP = 100
# Each search may cost `_BUDGET` products of dense matrices, of `_BUDGET_SITES` rows or N if that is more.
_BUDGET, _BUDGET_SITES = 3000, 2000
_PRODUCT_COST = 400  # A product with B costs about this over N of a dense one.
_SOLVE_COST = 100  # And a solve with the resolvent costs this many.
_POLE = 20.0  # The resolvent's shift over 1 / T1: far enough out to see modes that oscillate.


class SecondMode(NamedTuple):
    rate: Array
    error: Array
    """Relative to T3, and so small for a mode that is surely faster than lambda_1."""
    vector: Array


def second_mode(model: Prepared, slowest: Relaxation, dual_to: Array | None, rtol: Array) -> SecondMode:
    """`dual_to` asks for the left vector that goes with this right one."""
    transposed, support, rate_1 = dual_to is not None, model.closed_pairs, slowest.rate
    pairs = model.pairs(transposed=transposed)
    start = symmetric_part(generic_vector(support.shape) if dual_to is None else dual_to, support)
    wanted = model.valid & (slowest.error < 0.01) & (xp.triu(support).sum() > 1) & start.any()

    budget = _BUDGET * max(1, _BUDGET_SITES / model.size) ** 3

    def search(
        apply: LinearMap,
        decay_of: LinearMap,
        slope_of: LinearMap,
        cost: Array | float,
        noise: Array | float = 0.0,
    ) -> SecondMode:
        """Arnoldi's method on `apply`, a function of B that costs `cost` dense products.

        `decay_of` turns one of its eigenvalues into a decay rate, and `slope_of` gives the size of that map's
        derivative. `noise` is the relative error of `apply`.
        """

        def judge(pair: Eigenpair) -> SecondMode:
            rate, uncertainty = decay_of(pair.value), (pair.uncertainty + noise) * slope_of(pair.value)
            surely_faster = (rate - uncertainty > rate_1) & (uncertainty < well_resolved() * rate)
            far_below = xp.abs(pair.value) + pair.uncertainty + noise < _FAR_BELOW
            surely_faster = surely_faster | ((rate > 2 * rate_1) & far_below)
            error = xp.where(surely_faster & (not transposed), 0, uncertainty / xp.minimum(rate, rate_1))
            report("T3", error)
            return SecondMode(rate, error, pair.vector)

        def score(values: Array) -> Array:
            # No true mode grows. A Ritz value that seems to is noise from the fast ones.
            return xp.where(decay_of(values) > -rate_1 / 100, -decay_of(values), -xp.inf)

        pair, _ = arnoldi(
            lambda x: symmetric_part(apply(symmetric_part(x, support)), support),
            start,
            score,
            lambda pair: (judge(pair).error > rtol / 4) & (pair.uncertainty > noise),
            size=BASIS,
            max_steps=xp.minimum(_MOST_STEPS, budget / cost),
            rank=1,
            steps_per_check=_STEPS_PER_CHECK,
        )
        return judge(pair)

    def by_exponential(_: SecondMode) -> SecondMode:
        time = xp.minimum(1 / rate_1, _HOPS_PER_STEP / model.fastest)
        found = search(
            lambda x: by_products(lambda x: xp.where(support, pairs(x), 0), x, time, model.fastest),
            lambda value: -xp.log(xp.abs(value)) / time,
            lambda value: 1 / (time * xp.abs(value)),
            (time * model.fastest + 50) * _PRODUCT_COST / model.size,
        )
        return found._replace(error=found.error + epsilon() * model.fastest / rate_1)

    def by_resolvent(found: SecondMode) -> SecondMode:
        shift = _POLE * rate_1
        resolvent = general_resolvent(model, shift, closed_only=True)
        resolvent = resolvent.T if transposed else resolvent

        def to_accuracy(goal: Array | float, accepted: Array | float, noise: float) -> SecondMode:
            def resolve(x: Array) -> Array:
                x, error = solve_pairs(
                    model, resolvent, shift, shift * x, goal, transposed=transposed, support=support
                )
                return xp.where(error <= accepted, x, xp.nan)

            return search(
                resolve,
                lambda value: shift * ((1 / value).real - 1),
                lambda value: shift / xp.abs(value) ** 2,
                _SOLVE_COST,
                noise,
            )

        def exactly(_: SecondMode) -> SecondMode:
            return to_accuracy(xp.maximum(rtol / 1000, 16 * epsilon()), rtol, 0)

        def loosely() -> SecondMode:
            """Usually the mode is clearly faster than lambda_1, and half of the digits show that."""
            loose = well_resolved() / (2 * _POLE)
            return try_in_turn(
                to_accuracy(loose, loose, loose), [exactly], lambda found: ~(found.error <= rtol)
            )

        return shortcut(lambda: resolvent.truncates_well and not transposed, loosely, lambda: exactly(found))

    infinity = xp.full((), xp.inf)
    found = SecondMode(infinity, xp.where(wanted, infinity, 0), start + 0j)
    found = update_if(wanted & (model.fastest / rate_1 < _MOST_HOPS), by_exponential, found)
    return try_in_turn(found, [by_resolvent], lambda found: wanted & ~(found.error <= rtol))
