"""Neutral copying among the sites of a network, after R. A. Blythe's "Random copying in space"."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `jaxcopy --help` does not wait for JAX.
_HOMES = {
    "ConvergenceError": "errors",
    "TooLargeError": "errors",
    "UndefinedError": "errors",
    "Network": "networks.network",
    "ring": "networks.generators",
    "complete": "networks.generators",
    "small_world": "networks.generators",
    "stack": "networks.stacking",
    "Model": "model.model",
    "History": "model.history",
    "PairOperator": "model.operators",
    "stationary": "model.stationary",
    "timescales": "coalescent.timescales",
    "quasistationary": "coalescent.timescales",
    "Timescales": "coalescent.results",
    "Quasistationary": "coalescent.results",
    "third_timescale": "coalescent.third",
    "merger_timescale": "coalescent.genealogy",
    "mean_genealogy": "coalescent.genealogy",
    "MeanGenealogy": "coalescent.genealogy",
    "fixation_slope": "coalescent.selection",
    "ring_profile": "coalescent.summaries",
    "fst": "coalescent.summaries",
    "critical_benefit_cost": "coalescent.summaries",
    "coalescence_times": "coalescent.steady",
    "equilibrium_diversity": "coalescent.steady",
    "diversity": "coalescent.diversity",
    "coalescence_rate": "coalescent.coalescence_rate",
    "CoalescenceRate": "coalescent.coalescence_rate",
    "sensitivity": "coalescent.sensitivity",
    "Sensitivity": "coalescent.sensitivity",
    "ensemble": "ensembles.ensemble",
    "small_world_ensemble": "ensembles.ensemble",
    "Ensemble": "ensembles.ensemble",
    "scan": "scans.run",
    "Scan": "ensembles.scan",
    "Point": "ensembles.scan",
    "fit_rates": "inference.fit",
    "Fit": "inference.fit",
    "FitInterrupted": "inference.fit",
    "Habitat": "inference.habitat",
    "simulate_copying": "simulation.copying",
    "CopyingRuns": "simulation.copying",
    "simulate_lineages": "simulation.lineages",
    "Genealogies": "simulation.lineages",
    "estimate_t2": "simulation.estimate",
    "Estimate": "simulation.estimate",
    "read_network": "io.read",
    "read_model": "io.read",
    "read_history": "io.history",
    "read_observed": "io.sites",
    "read_places": "io.places",
    "Places": "io.places",
}

if TYPE_CHECKING:  # The same names again, for editors and type checkers, which run nothing.
    from jaxcopy import plot as plot
    from jaxcopy.coalescent.coalescence_rate import CoalescenceRate as CoalescenceRate
    from jaxcopy.coalescent.coalescence_rate import coalescence_rate as coalescence_rate
    from jaxcopy.coalescent.diversity import diversity as diversity
    from jaxcopy.coalescent.genealogy import MeanGenealogy as MeanGenealogy
    from jaxcopy.coalescent.genealogy import mean_genealogy as mean_genealogy
    from jaxcopy.coalescent.genealogy import merger_timescale as merger_timescale
    from jaxcopy.coalescent.results import Quasistationary as Quasistationary
    from jaxcopy.coalescent.results import Timescales as Timescales
    from jaxcopy.coalescent.selection import fixation_slope as fixation_slope
    from jaxcopy.coalescent.sensitivity import Sensitivity as Sensitivity
    from jaxcopy.coalescent.sensitivity import sensitivity as sensitivity
    from jaxcopy.coalescent.steady import coalescence_times as coalescence_times
    from jaxcopy.coalescent.steady import equilibrium_diversity as equilibrium_diversity
    from jaxcopy.coalescent.summaries import critical_benefit_cost as critical_benefit_cost
    from jaxcopy.coalescent.summaries import fst as fst
    from jaxcopy.coalescent.summaries import ring_profile as ring_profile
    from jaxcopy.coalescent.third import third_timescale as third_timescale
    from jaxcopy.coalescent.timescales import quasistationary as quasistationary
    from jaxcopy.coalescent.timescales import timescales as timescales
    from jaxcopy.ensembles.ensemble import Ensemble as Ensemble
    from jaxcopy.ensembles.ensemble import ensemble as ensemble
    from jaxcopy.ensembles.ensemble import small_world_ensemble as small_world_ensemble
    from jaxcopy.ensembles.scan import Point as Point
    from jaxcopy.ensembles.scan import Scan as Scan
    from jaxcopy.errors import ConvergenceError as ConvergenceError
    from jaxcopy.errors import TooLargeError as TooLargeError
    from jaxcopy.errors import UndefinedError as UndefinedError
    from jaxcopy.inference.fit import Fit as Fit
    from jaxcopy.inference.fit import FitInterrupted as FitInterrupted
    from jaxcopy.inference.fit import fit_rates as fit_rates
    from jaxcopy.inference.habitat import Habitat as Habitat
    from jaxcopy.io.history import read_history as read_history
    from jaxcopy.io.places import Places as Places
    from jaxcopy.io.places import read_places as read_places
    from jaxcopy.io.read import read_model as read_model
    from jaxcopy.io.read import read_network as read_network
    from jaxcopy.io.sites import read_observed as read_observed
    from jaxcopy.model.history import History as History
    from jaxcopy.model.model import Model as Model
    from jaxcopy.model.operators import PairOperator as PairOperator
    from jaxcopy.model.stationary import stationary as stationary
    from jaxcopy.networks.generators import complete as complete
    from jaxcopy.networks.generators import ring as ring
    from jaxcopy.networks.generators import small_world as small_world
    from jaxcopy.networks.network import Network as Network
    from jaxcopy.networks.stacking import stack as stack
    from jaxcopy.scans.run import scan as scan
    from jaxcopy.simulation.copying import CopyingRuns as CopyingRuns
    from jaxcopy.simulation.copying import simulate_copying as simulate_copying
    from jaxcopy.simulation.estimate import Estimate as Estimate
    from jaxcopy.simulation.estimate import estimate_t2 as estimate_t2
    from jaxcopy.simulation.lineages import Genealogies as Genealogies
    from jaxcopy.simulation.lineages import simulate_lineages as simulate_lineages
else:  # Hidden from them, or a misspelt name would pass as Any.
    __all__ = [*_HOMES, "plot"]

    def __getattr__(name: str) -> Any:
        if name == "plot":
            return import_module("jaxcopy.plot")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxcopy' has no attribute {name!r}")
        return getattr(import_module(f"jaxcopy.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted(__all__)
