"""Bias and variance of four ways to differentiate the network model's mean female prevalence.

The reference is the slope of a cubic through high-replicate means at eleven points around each
value. Transmission is lowered from the paper's, at which it is nearly saturated.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import hpvjax as hpv
from experiments.common import Experiment
from hpvjax.core.presentation import Chart, Series
from hpvjax.models.network import Network
from hpvjax.models.network.behaviour import AGES, Behaviour, within
from hpvjax.models.network.draws import Purpose, positions, uniform, year_seeds
from hpvjax.models.network.partnerships import empty_year, next_year

POINT = {"beta_mf": 30.0, "clearance": 0.7, "coverage": 0.15}
UNITS = np.array([POINT["beta_mf"], POINT["clearance"], 0.5])
"""What a step of 1 means for each, as for `gradient_step`."""
STEPS = np.array([0.02, 0.05, 0.1, 0.2, 0.3])
RUNS, RELAXED_RUNS, YEARS = 600, 100, 30
MODEL = Network.preset().replace(replicates=1)


def prevalence(values: Array, key: PRNGKeyArray) -> Array:
    model = MODEL.replace(beta_mf=values[0], clearance=values[1])
    girls = hpv.Programme.constant(female=values[2])
    return hpv.equilibrium(model, girls, key=key).prevalence["female"]


def relaxed(values: Array, key: PRNGKeyArray) -> Array:
    """One run in floating point: its prevalence, and the log-probability of its events.

    Each event is 0 or 1, but passes the gradient of its probability straight through.
    """
    behaviour, size, steps = MODEL._as(Behaviour), MODEL.size, MODEL.steps_per_year
    cohort, fixed = behaviour.cohort, jax.lax.stop_gradient
    betas = jnp.stack([values[0], MODEL.beta_fm])

    def event(chance: Array, seed: Array, at_risk: Array) -> tuple[Array, Array]:
        happens = uniform(seed, positions(*at_risk.shape)) < chance
        return happens + (chance - fixed(chance)), happens

    def log_probability(chance: Array, happens: Array, at_risk: Array) -> Array:
        counted = (fixed(at_risk) > 0.5) & (chance > 0)
        return jnp.sum(jnp.log(jnp.where(counted, jnp.where(happens, chance, 1 - chance), 1)))

    def admit(entrants: Array, present: Array) -> Array:
        return jnp.concatenate([entrants, present.reshape(2, -1)[:, :-cohort]], axis=1).ravel()

    def year(state: tuple, number: Array) -> tuple[tuple, Array]:
        network, susceptible, infected, immunity, score = state
        seeds, running = year_seeds(key, number, steps), number >= len(AGES) - 1
        network = next_year(behaviour, network, MODEL.formation_scale, seeds, running * steps)
        everyone, draws = (
            jnp.ones((2, cohort)),
            uniform(seeds[Purpose.ENTRY, 1], positions(2, 2, cohort)),
        )
        coverage = jnp.stack([values[2], 0.0])[:, None] * everyone
        vaccinated, happens = event(coverage, seeds[Purpose.ENTRY, 0], everyone)
        score += log_probability(coverage, happens, everyone)
        seeded = (number < len(AGES)) & (draws[0] < MODEL.initial_prevalence)
        susceptible = admit((1 - vaccinated) * ~seeded, susceptible)
        infected = admit((1 - vaccinated) * seeded, infected)
        immunity = admit(within((MODEL.immunity_f, MODEL.immunity_m), draws[1].T).T, immunity)
        female, male = network.edges.female, size + network.edges.male

        def step(state: tuple, s: Array) -> tuple[tuple, Array]:
            susceptible, infected, score = state
            chance = -jnp.expm1(-running.astype(float) * values[1] / steps) * jnp.ones(2 * size)
            clears, happens = event(chance, seeds[Purpose.CLEARANCE, s], infected)
            score += log_probability(chance, happens, infected)
            immune = uniform(seeds[Purpose.IMMUNITY, s], positions(2 * size)) < immunity
            susceptible += infected * clears * ~immune
            infected *= 1 - clears
            standing = network.standing(s) & running

            def chance_given(infected: Array) -> Array:
                """One less the chance of escaping every partner, which is linear in each."""
                sources = standing * infected[jnp.stack([male, female])]
                escapes = jnp.log1p(jnp.expm1(-betas / steps)[:, None] * sources)
                return -jnp.expm1(jnp.zeros(2 * size).at[jnp.stack([female, male])].add(escapes))

            catches, happens = event(
                chance_given(infected), seeds[Purpose.TRANSMISSION, s], susceptible
            )
            score += log_probability(chance_given(fixed(infected)), happens, susceptible)
            infected += susceptible * catches
            return (susceptible * (1 - catches), infected, score), infected[:size].mean()

        people = (susceptible, infected, score)
        (susceptible, infected, score), shares = jax.lax.scan(step, people, positions(steps))
        return (network, susceptible, infected, immunity, score), shares.mean()

    nobody = jnp.zeros(2 * size)
    start = (empty_year(behaviour), nobody, nobody, nobody.astype(jnp.float32), jnp.zeros(()))
    last, yearly = jax.lax.scan(year, start, positions(len(AGES) - 1 + YEARS))
    return jnp.stack([yearly[-YEARS // 2 :].mean(), last[-1]])


def main() -> None:
    experiment = Experiment("ryser_network_gradients")
    point, keys = np.array(list(POINT.values())), jax.random.split(jax.random.key(0), RUNS)
    offsets = np.concatenate([-STEPS, STEPS, [0]])
    grid = point + offsets[None, :, None] * np.diag(UNITS)[:, None, :]
    on_grid = jax.vmap(jax.vmap(prevalence, (0, None)), (0, None))
    runs = np.asarray(jax.jit(jax.vmap(on_grid, (None, 0)))(grid, keys))
    reference = runs @ np.linalg.pinv(np.vander(offsets, 4, increasing=True))[1] / UNITS

    low, high = runs[..., : STEPS.size], runs[..., STEPS.size : -1]
    widths = 2 * UNITS[:, None] * STEPS
    estimates = {
        f"coupled, step {h:g}": ((high - low) / widths)[..., i] for i, h in enumerate(STEPS)
    }
    estimates["separate networks, step 0.1"] = ((np.roll(high, 1, 0) - low) / widths)[..., 2]

    def with_slopes(key: PRNGKeyArray) -> tuple[Array, Array]:
        return jax.jacfwd(lambda values: (relaxed(values, key),) * 2, has_aux=True)(point)

    slopes, values = map(np.asarray, jax.lax.map(with_slopes, keys[:RELAXED_RUNS]))
    estimates["straight-through"] = slopes[:, 0]
    estimates["score function"] = (values[:, :1] - runs[:, 0, -1].mean()) * slopes[:, 1]
    note = "the floating-point run simulates the same process"
    experiment.compare("Prevalence", runs[:, 0, -1].mean(), values[:, 0].mean(), note)

    charts = []
    for column, name in enumerate(POINT):
        truth, error = reference[:, column].mean(), reference[:, column].std() / RUNS**0.5
        experiment.compare(f"{name}: reference", None, truth, f"± {error / abs(truth):.1%}")
        spreads = {}
        for method, found in estimates.items():
            own = found[:, column]
            if (lost := np.mean(~(np.abs(own) < 1e30))) > 0:
                note = f"diverges: beyond 1e30 in {lost:.0%} of runs"
                experiment.compare(f"{name}: {method}", truth, None, note)
                continue
            # Runs that share the reference's networks are compared with it in pairs.
            gap = (own - (reference[:, column] if len(own) == RUNS else truth)) / truth
            spreads[method] = own.std() / abs(truth)
            note = (
                f"bias {100 * gap.mean():+.3g}% ± {100 * gap.std() / len(gap) ** 0.5:.2g}%; "
                f"one run's spread is {spreads[method]:.3g} times the gradient"
            )
            experiment.compare(f"{name}: {method}", truth, own.mean(), note)
        bars = [Series(list(spreads), list(spreads.values()), style="bars")]
        charts.append(
            Chart(name, f"Gradient in {name}", "", "One run's spread / gradient", bars, log_y=True)
        )
    experiment.figure("estimators", charts, columns=3)
    experiment.finish()


if __name__ == "__main__":
    main()
