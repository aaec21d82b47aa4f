"""Differentiable HPV transmission and vaccination models. Importing changes no JAX setting."""

from typing import TYPE_CHECKING, Any

from hpvjax import _lazy

if TYPE_CHECKING:
    from hpvjax import models as models
    from hpvjax.core.compartments import CompartmentModel as CompartmentModel
    from hpvjax.core.compartments import Flows as Flows
    from hpvjax.core.ensemble import Ensemble as Ensemble
    from hpvjax.core.errors import HpvjaxWarning as HpvjaxWarning
    from hpvjax.core.errors import InputError as InputError
    from hpvjax.core.errors import NotSupportedError as NotSupportedError
    from hpvjax.core.model import Model as Model
    from hpvjax.core.model import Output as Output
    from hpvjax.core.model import Preset as Preset
    from hpvjax.core.model import Selection as Selection
    from hpvjax.core.model import Steady as Steady
    from hpvjax.core.model import Trajectory as Trajectory
    from hpvjax.core.parameters import parameter as parameter
    from hpvjax.core.parameters import setting as setting
    from hpvjax.core.programme import Programme as Programme
    from hpvjax.core.programme import Uptake as Uptake
    from hpvjax.core.result import Result as Result
    from hpvjax.core.solver import Solver as Solver
    from hpvjax.core.status import Status as Status
    from hpvjax.inference import priors as priors
    from hpvjax.inference.calibrate import calibrate as calibrate
    from hpvjax.inference.calibrate import calibrate_each as calibrate_each
    from hpvjax.inference.calibration import Calibration as Calibration
    from hpvjax.inference.observations import Observations as Observations
    from hpvjax.inference.posterior import Posterior as Posterior
    from hpvjax.inference.profile import profile as profile
    from hpvjax.inference.rejection import rejection_sample as rejection_sample
    from hpvjax.inference.sensitivity import Sensitivity as Sensitivity
    from hpvjax.inference.sensitivity import sensitivity as sensitivity
    from hpvjax.inference.structures import compare_structures as compare_structures
    from hpvjax.io.compare import compare as compare
    from hpvjax.io.coverage import read_coverage as read_coverage
    from hpvjax.io.demography import read_life_table as read_life_table
    from hpvjax.io.demography import read_population as read_population
    from hpvjax.io.observations import read_observations as read_observations
    from hpvjax.io.run import run as run
    from hpvjax.io.store import Run as Run
    from hpvjax.io.store import load as load
    from hpvjax.policy.allocate import allocate as allocate
    from hpvjax.policy.allocation import Allocation as Allocation
    from hpvjax.policy.appraisal import Appraisal as Appraisal
    from hpvjax.policy.costs import Cost as Cost
    from hpvjax.policy.economics import cost_effectiveness as cost_effectiveness
    from hpvjax.policy.marginal import marginal_benefit as marginal_benefit
    from hpvjax.policy.marginal import roadmap as roadmap
    from hpvjax.policy.optimise import front as front
    from hpvjax.policy.optimise import optimise as optimise
    from hpvjax.policy.schedule import Schedule as Schedule
    from hpvjax.solve.equilibrium import Equilibrium as Equilibrium
    from hpvjax.solve.equilibrium import equilibrium as equilibrium
    from hpvjax.solve.simulate import simulate as simulate
    from hpvjax.solve.simulation import Simulation as Simulation
    from hpvjax.solve.sweep import Sweep as Sweep
    from hpvjax.solve.sweep import sweep as sweep
    from hpvjax.solve.thresholds import critical_coverage as critical_coverage
    from hpvjax.solve.thresholds import critical_value as critical_value
    from hpvjax.solve.thresholds import quantities as quantities
    from hpvjax.solve.thresholds import r0 as r0
    from hpvjax.solve.thresholds import stability as stability

    optimize = optimise

__version__ = "0.1.0"

_HOMES = {
    "HpvjaxWarning": "core.errors",
    "InputError": "core.errors",
    "NotSupportedError": "core.errors",
    "Model": "core.model",
    "Output": "core.model",
    "Selection": "core.model",
    "Steady": "core.model",
    "Trajectory": "core.model",
    "Result": "core.result",
    "Posterior": "inference.posterior",
    "Run": "io.store",
    "Preset": "core.model",
    "CompartmentModel": "core.compartments",
    "Flows": "core.compartments",
    "Ensemble": "core.ensemble",
    "parameter": "core.parameters",
    "setting": "core.parameters",
    "Programme": "core.programme",
    "Uptake": "core.programme",
    "Solver": "core.solver",
    "Status": "core.status",
    "Simulation": "solve.simulation",
    "simulate": "solve.simulate",
    "Equilibrium": "solve.equilibrium",
    "equilibrium": "solve.equilibrium",
    "critical_coverage": "solve.thresholds",
    "critical_value": "solve.thresholds",
    "quantities": "solve.thresholds",
    "r0": "solve.thresholds",
    "stability": "solve.thresholds",
    "Sweep": "solve.sweep",
    "sweep": "solve.sweep",
    "Observations": "inference.observations",
    "calibrate": "inference.calibrate",
    "calibrate_each": "inference.calibrate",
    "Calibration": "inference.calibration",
    "profile": "inference.profile",
    "Sensitivity": "inference.sensitivity",
    "sensitivity": "inference.sensitivity",
    "compare_structures": "inference.structures",
    "rejection_sample": "inference.rejection",
    "Cost": "policy.costs",
    "allocate": "policy.allocate",
    "Allocation": "policy.allocation",
    "marginal_benefit": "policy.marginal",
    "roadmap": "policy.marginal",
    "front": "policy.optimise",
    "optimise": "policy.optimise",
    "Schedule": "policy.schedule",
    "Appraisal": "policy.appraisal",
    "cost_effectiveness": "policy.economics",
    "read_observations": "io.observations",
    "read_coverage": "io.coverage",
    "read_life_table": "io.demography",
    "read_population": "io.demography",
    "run": "io.run",
    "load": "io.store",
    "compare": "io.compare",
    "optimize": "policy.optimise:optimise",
    "models": "models:",
    "priors": "inference.priors:",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    return _lazy.load(__name__, name, _HOMES)


def __dir__() -> list[str]:
    return sorted(__all__)
