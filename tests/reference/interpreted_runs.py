"""Runs of the IR under its NumPy interpreter. Waveforms come from the reference, and nothing from the kernels."""

import itertools
import math

import numpy as np

import hhcore as hh
from hhcore._discretization.axial_currents import solve_zero_area_nodes
from hhcore._discretization.mesh import build_mesh
from hhcore._discretization.receptor_groups import Placement, get_carried_ions, group_receptors
from hhcore._ir.interpreter import Interpreter
from hhcore._ir.operations import NODES, Reading, Ref
from hhcore._ir.verifier import verify_program
from hhcore._methods.cell import build_step_program
from hhcore._methods.coupling import Coupling
from hhcore._methods.inputs import group_inputs
from hhcore._methods.parameters import collect_arrays
from hhcore._methods.stages import METHODS
from hhcore._methods.stimulation import add_extracellular_arrays
from hhcore.reference.member import Member
from hhcore.reference.stimulus import _course, _is_on
from hhcore.reference.waveforms import in_steps, levels_of

VOLTAGE = Ref(NODES, "v")


class ReferenceStimulus:
    def __init__(self, grouped, synapses, positions, shape, step_count, dt):
        self.dt, self.shape, self.items, self.events = dt, shape, grouped.items, {}
        self.members = [Member(shape, index) for index in range(math.prod(shape))]
        steps = range(step_count)
        self.levels = [
            [[self.compute_levels(x, m, steps) for x in items] for m in self.members] for items in self.items
        ]
        for synapse, position in zip(synapses, positions, strict=True):
            scales = np.ones(len(synapse.times)) if synapse.scales is None else synapse.scales
            for time, scale in zip(synapse.times, scales, strict=True):
                event = in_steps(time, dt), scale * (synapse.weight if synapse.receptor else 1.0)
                self.events.setdefault((*position, math.floor(event[0])), []).append(event)

    def compute_levels(self, item, member, steps):
        if isinstance(item, hh.VoltageClamp):
            return _course(item, member, steps, self.dt)
        return levels_of(item.waveform, member, steps, self.dt)

    def read_waveform(self, index, step, reading):
        def read(item, member, level):
            if reading is Reading.IS_ON:
                return _is_on(item, member, step, self.dt) and (item.hold is not None or not level.find_gaps())
            return (level.mean, level.first, level.last, level.curvature * self.dt**2)[reading]

        totals = [
            sum(read(item, member, levels[step]) for item, levels in zip(self.items[index], by_item, strict=True))
            for member, by_item in zip(self.members, self.levels[index], strict=True)
        ]
        return np.reshape(totals, self.shape)

    def get_events(self, group, position, step):
        return sorted(self.events.get((group, position, step), []), key=lambda event: event[0])


class InterpretedCell:
    """A batch of cells that starts from the `State` `start`."""

    def __init__(self, model, inputs, start, method, dt, step_count, coupling=Coupling()):  # noqa: B008
        synapses = [item for item in inputs if isinstance(item, hh.Synapse)]
        placements = [Placement.from_synapse(synapse) for synapse in synapses]
        locations = [item.at for item in inputs if hasattr(item, "at") and not getattr(item, "receptor", None)]
        self.mesh = mesh = build_mesh(model, locations, get_carried_ions(placements))
        groups, positions = group_receptors(model, mesh, placements) if placements else ([], [])
        grouped = add_extracellular_arrays(group_inputs(inputs), model, mesh)
        self.program = build_step_program(model, mesh, groups, grouped.structure, METHODS[method], dt, coupling)
        verify_program(self.program)
        arrays = collect_arrays(mesh, groups) | grouped.arrays | coupling.collect_arrays()
        stimulus = ReferenceStimulus(grouped, synapses, positions, start.shape, step_count, dt)
        self.interpreter = Interpreter(self.program, arrays, start.shape, stimulus)
        self.load_state(start)

    def load_state(self, state):
        v = np.empty((*state.shape, len(self.mesh.parents)))
        v[..., self.mesh.nodes] = state._values["v"]
        v[..., self.mesh.zero_area_nodes] = solve_zero_area_nodes(self.mesh, state._values["v"])
        self.interpreter[VOLTAGE] = v
        for key, slices in itertools.groupby(self.program.saved, lambda saved: saved.key):
            refs = [saved.buffer for saved in slices]
            for index, ref in enumerate(refs):
                if 0 <= ref.space < len(self.mesh.regions) and key in state._values:
                    self.interpreter[ref] = state._values[key][..., self.mesh.regions[ref.space].compartments]
                elif self.program.spaces[ref.space].name.startswith("receptors"):
                    self.interpreter[ref] = state._auxiliary_states[key][..., index :: len(refs)]

    def get_states(self):
        """Return the model's states by name, for each compartment; 0 where a region lacks one."""
        v = self.interpreter[VOLTAGE][..., self.mesh.nodes]
        states = {"v": v}
        for index, region in enumerate(self.mesh.regions):
            for name in region.system.state_names[1:]:
                states.setdefault(name, 0 * v)[..., region.compartments] = self.interpreter[Ref(index, name)]
        return states


def interpret_cell(model, inputs, start, method, dt, step_count):
    """Return V at each compartment and whole step, and the final states."""
    cell = InterpretedCell(model, inputs, start, method, dt, step_count)
    cell.interpreter.initialize()
    trace = [cell.get_states()["v"]]
    for _ in range(step_count):
        list(cell.interpreter.run_step())
        trace.append(cell.get_states()["v"])
    return np.stack(trace, axis=-1), cell.get_states()
