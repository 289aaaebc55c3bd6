"""Can T3 be far above T1 while T1 stays far below T2? python -m experiments.third_timescale

Adam raises log(T3 / T1) over all the rates and c of a small network, against a penalty that keeps
T2 / T1 above a given separation. The best model of each search is checked against B written out densely.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcopy as jc

PENALTY = 3.0
LOG_RATE_LIMIT = 9.0


def objective(log_rates: jax.Array, separation: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The diagonal of `log_rates` holds log c. Also gives T3 / T1, or 0 if T2 is too close to T1."""
    rates = jnp.exp(log_rates)
    model = jc.Model.from_rates(rates, jnp.diag(rates))
    result = jc.timescales(model, method="inverse", rtol=1e-6)
    excess = jc.third_timescale(model, rtol=1e-6) / result.t1
    shortfall = jnp.log(separation * result.ratio)
    return PENALTY * jax.nn.relu(shortfall + 0.02) - jnp.log(excess), jnp.where(shortfall <= 0, excess, 0)


slope = jax.jit(jax.grad(objective, has_aux=True))


def search(log_rates: np.ndarray, separation: float, steps: int) -> tuple[float, np.ndarray]:
    """The largest T3 / T1 on the way, and its log rates. The top is a kink, where eigenvalues meet."""
    adam = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(0.2, steps)))
    update = jax.jit(adam.update)
    state, best = adam.init(log_rates), (0.0, log_rates)
    for _ in range(steps):
        gradient, excess = slope(log_rates, separation)
        if not np.isfinite(gradient).all():
            break
        best = max(best, (float(excess), log_rates), key=lambda found: found[0])
        change, state = update(gradient, state)
        log_rates = np.clip(log_rates + np.asarray(change), -LOG_RATE_LIMIT, LOG_RATE_LIMIT)
    return best


def dense_timescales(rates: np.ndarray) -> tuple[float, float, float]:
    a, eye = rates - np.diag(rates.sum(axis=1)), np.eye(len(rates))
    b = np.kron(a, eye) + np.kron(eye, a) - np.diag((rates * eye).ravel())
    single, pair = (np.sort(-np.linalg.eigvals(matrix).real) for matrix in (a, b))
    return 1 / single[1], 1 / pair[0], 1 / pair[1]


def main(sizes=(4,), separations=(10, 30, 100), draws: int = 1000, starts: int = 6, steps: int = 200) -> None:
    rng = np.random.default_rng(0)
    for size in sizes:
        # Most networks have T3 = T1 exactly, and no slope to follow. Start from the best of many.
        drawn = rng.normal(0, 2, (draws, size, size))
        excess = np.nan_to_num([slope(log_rates, 1.0)[1] for log_rates in drawn])
        print(f"{size} sites: of {draws} random models, {np.sum(excess > 1.0001)} have T3 > T1", end=", ")
        print(f"and the largest T3/T1 is {excess.max():.3f}")
        print("  least T2/T1  T3/T1   T2/T1    T2/T3    T3/T1 from each start")
        points = list(drawn[np.argsort(-excess)[:starts]])
        for separation in separations:  # Each search goes on from the one before.
            reached, points = zip(*(search(point, float(separation), steps) for point in points), strict=True)
            t1, t2, t3 = dense_timescales(np.exp(points[np.argmax(reached)]))
            np.testing.assert_allclose(max(reached), t3 / t1, rtol=1e-4)
            each = " ".join(f"{value:.2f}" for value in reached)
            print(f"  {separation:<12} {t3 / t1:<7.3f} {t2 / t1:<8.1f} {t2 / t3:<8.1f} {each}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
