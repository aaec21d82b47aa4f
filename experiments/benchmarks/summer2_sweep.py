"""The sweep benchmark's summer2 baseline, run by summer2's own Python: `GIVEN.npz FOUND.npz`."""

import sys
import time

import jax
import numpy as np
from summer2 import CompartmentalModel
from summer2.parameters import CompartmentValues, Function, Parameter

RATES = ("to_f", "to_m", "out_f", "out_m", "leak", "routine_f", "routine_m")
STARTS = ("start_f", "start_m")


def build(steps: int, leaving: float) -> CompartmentalModel:
    names = [f"{state}_{sex}" for state in "SVI" for sex in "fm"]
    model = CompartmentalModel((0, steps), names, ["I_f", "I_m"])
    start = {sex: Parameter(f"start_{sex}") for sex in "fm"}
    model.set_initial_population(
        {f"S_{s}": 1 - start[s] for s in "fm"} | {f"I_{s}": start[s] for s in "fm"}
    )
    for sex, partner in (("f", 5), ("m", 4)):
        infected = Function(lambda values, partner=partner: values[partner], [CompartmentValues])
        force, routine = Parameter(f"to_{sex}") * infected, Parameter(f"routine_{sex}")
        model.add_transition_flow(f"infection_{sex}", force, f"S_{sex}", f"I_{sex}")
        model.add_transition_flow(
            f"breakthrough_{sex}", Parameter("leak") * force, f"V_{sex}", f"I_{sex}"
        )
        model.add_transition_flow(
            f"clearance_{sex}", Parameter(f"out_{sex}") - leaving, f"I_{sex}", f"S_{sex}"
        )
        model.add_importation_flow(
            f"entry_{sex}", leaving - routine, f"S_{sex}", split_imports=False
        )
        model.add_importation_flow(f"routine_{sex}", routine, f"V_{sex}", split_imports=False)
    model.add_universal_death_flows("exit", leaving)
    return model


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    given = dict(np.load(sys.argv[1]))
    for steps in (80, 100, 125, 200, 400):
        # summer2's rk4 always steps by 1, so time is counted in steps.
        step = float(given["years"]) / steps
        rates = given["rates"] * [1 if name == "leak" else step for name in RATES]
        sets = dict(zip(RATES + STARTS, [*rates.T, *given["start"].T[2:]], strict=True))
        model = build(steps, float(given["exit"]) * step)
        runner = model.get_runner({name: column[0] for name, column in sets.items()}, solver="rk4")
        batch = jax.jit(
            jax.vmap(lambda p, runner=runner: runner._run_func(parameters=p)["outputs"][-1, 4:])
        )
        seconds = []
        for _ in range(4):
            begun = time.perf_counter()
            result = np.asarray(batch(sets))
            seconds.append(time.perf_counter() - begun)
        if np.abs(result - given["truth"]).max() < given["error"]:
            break
    else:
        sys.exit("summer2 did not reach the accuracy asked for.")
    np.savez(
        sys.argv[2],
        result=result,
        seconds=min(seconds),
        compile=seconds[0] - min(seconds),
        setting=f"rk4, {steps} steps",
    )


if __name__ == "__main__":
    main()
