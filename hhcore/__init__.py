"""A fast simulator of conductance-based (Hodgkin-Huxley) neurons.

Numbers are plain floats in mV, ms, Hz, µm, µm², nA, µA/cm², µS, mS/cm², µF/cm², Ω·cm, MΩ, mM and °C.
An array in place of a number makes a batch.
"""

import importlib as _importlib
import typing as _typing

from . import _core, channels, models, units  # noqa: F401  (_core first: it explains an unbuilt checkout)
from ._version import __version__
from .description.cell import Cell
from .description.channel import Channel
from .description.fields import PerCompartment
from .description.gate import Gate
from .description.inputs import Conductance, CurrentClamp, CurrentDensity, Synapse, VoltageClamp
from .description.ion import Ion
from .description.markov import Markov
from .description.mechanism import Mechanism
from .description.membrane import Membrane
from .description.morphology import Morphology
from .description.periaxonal import PeriaxonalLayer
from .description.pool import Pool
from .description.receptor import Plasticity, Receptor
from .description.waveforms import Chirp, Noise, PulseTrain, Ramp, Sampled, Sine, Step, Steps
from .errors import FormatError, ModelError, SimulationError
from .simulation.rest import rest
from .simulation.result import Result
from .simulation.simulate import simulate
from .simulation.simulation import Simulation
from .simulation.state import State

# These load on first use, so that a fresh process reaches its first result quickly.
if _typing.TYPE_CHECKING:
    from . import plot, reference
    from .analysis.clamp import clamp_response
    from .analysis.conduction import conduction_velocity
    from .analysis.equilibria import bifurcations, equilibria
    from .analysis.features import features
    from .analysis.fiber import linearize_fiber
    from .analysis.firing import fi_curve
    from .analysis.linear import linearize
    from .analysis.steps import step_family
    from .analysis.threshold import find_threshold, pulse_threshold, rheobase, strength_duration
    from .description.grid import grid
    from .description.network.connections import GapJunction, Graded, Projection
    from .description.network.learning import STDP
    from .description.network.network import Network
    from .description.network.populations import PoissonSource, Population, SpikeSource
    from .description.probes import DipoleProbe, LinearProbe, PotentialProbe
    from .description.stimulation import ExtracellularCurrent, ExtracellularPotential, UniformField
    from .fitting.derivatives import gradient, sensitivity
    from .fitting.fit import fit
    from .fitting.target import Target
    from .io.models import load_model, save_model
    from .io.morphology import read_morphology
    from .io.neuroml import read_lems, read_neuroml
    from .io.neuron import from_neuron
    from .io.nmodl import read_nmodl
    from .io.recordings import read_recording
    from .io.results import load_result
    from .io.states import load_state
    from .io.traces import read_trace
    from .simulation.compiled_model import CompiledModel, compile_model
    from .simulation.embedding import build_info, c_api, get_include
else:
    _DEFERRED_BY_MODULE = {
        "plot": ["plot"],
        "reference": ["reference"],
        "analysis.clamp": ["clamp_response"],
        "analysis.conduction": ["conduction_velocity"],
        "analysis.equilibria": ["bifurcations", "equilibria"],
        "analysis.features": ["features"],
        "analysis.fiber": ["linearize_fiber"],
        "analysis.firing": ["fi_curve"],
        "analysis.linear": ["linearize"],
        "analysis.steps": ["step_family"],
        "analysis.threshold": ["find_threshold", "pulse_threshold", "rheobase", "strength_duration"],
        "description.grid": ["grid"],
        "description.network.connections": ["GapJunction", "Graded", "Projection"],
        "description.network.learning": ["STDP"],
        "description.network.network": ["Network"],
        "description.network.populations": ["PoissonSource", "Population", "SpikeSource"],
        "description.probes": ["DipoleProbe", "LinearProbe", "PotentialProbe"],
        "description.stimulation": ["ExtracellularCurrent", "ExtracellularPotential", "UniformField"],
        "simulation.compiled_model": ["CompiledModel", "compile_model"],
        "fitting.derivatives": ["gradient", "sensitivity"],
        "fitting.fit": ["fit"],
        "fitting.target": ["Target"],
        "io.models": ["load_model", "save_model"],
        "io.morphology": ["read_morphology"],
        "io.neuroml": ["read_lems", "read_neuroml"],
        "io.neuron": ["from_neuron"],
        "io.nmodl": ["read_nmodl"],
        "io.recordings": ["read_recording"],
        "io.results": ["load_result"],
        "io.states": ["load_state"],
        "io.traces": ["read_trace"],
        "simulation.embedding": ["build_info", "c_api", "get_include"],
    }
    _DEFERRED = {name: module for module, names in _DEFERRED_BY_MODULE.items() for name in names}

    def __getattr__(name: str) -> object:
        if name not in _DEFERRED:
            raise AttributeError(f"module 'hhcore' has no attribute {name!r}")
        module = _importlib.import_module(f"{__name__}.{_DEFERRED[name]}")
        globals()[name] = value = module if _DEFERRED[name] == name else getattr(module, name)
        return value

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "STDP",
    "Cell",
    "Channel",
    "Chirp",
    "CompiledModel",
    "Conductance",
    "CurrentClamp",
    "CurrentDensity",
    "DipoleProbe",
    "ExtracellularCurrent",
    "ExtracellularPotential",
    "FormatError",
    "GapJunction",
    "Gate",
    "Graded",
    "Ion",
    "LinearProbe",
    "Markov",
    "Mechanism",
    "Membrane",
    "ModelError",
    "Morphology",
    "Network",
    "Noise",
    "PerCompartment",
    "PeriaxonalLayer",
    "Plasticity",
    "PoissonSource",
    "Pool",
    "Population",
    "PotentialProbe",
    "Projection",
    "PulseTrain",
    "Ramp",
    "Receptor",
    "Result",
    "Sampled",
    "Simulation",
    "SimulationError",
    "Sine",
    "SpikeSource",
    "State",
    "Step",
    "Steps",
    "Synapse",
    "Target",
    "UniformField",
    "VoltageClamp",
    "__version__",
    "bifurcations",
    "build_info",
    "c_api",
    "channels",
    "clamp_response",
    "compile_model",
    "conduction_velocity",
    "equilibria",
    "features",
    "fi_curve",
    "find_threshold",
    "fit",
    "from_neuron",
    "get_include",
    "gradient",
    "grid",
    "linearize",
    "linearize_fiber",
    "load_model",
    "load_result",
    "load_state",
    "models",
    "plot",
    "pulse_threshold",
    "read_lems",
    "read_morphology",
    "read_neuroml",
    "read_nmodl",
    "read_recording",
    "read_trace",
    "reference",
    "rest",
    "rheobase",
    "save_model",
    "sensitivity",
    "simulate",
    "step_family",
    "strength_duration",
    "units",
]  # fmt: skip
