"""The current that a voltage clamp reports."""

from .scheme import Neuron
from .stimulus import Drive, Electrode

LEAST_JUMP = 1e-6  # mV
RESOLVED = 0.02
SETTLING_STEPS = 16


class Ammeter:
    """Reads the current at the end of each step or, for a while after a jump too fast for that, its mean."""

    def __init__(self) -> None:
        self.reading = 0.0  # nA
        self._instant = 0.0
        self._settling = 0  # steps

    def follow(self, electrode: Electrode | None, neuron: Neuron, drive: Drive, before: list[float]) -> None:
        """After each step, which began at the potentials `before`. A clamp that is off has no `electrode`."""
        if not electrode:
            self.reading, self._instant, self._settling = 0.0, 0.0, 0
            return
        _, node, resistance, command = electrode
        instant = _current(electrode, neuron, drive, before)
        if resistance:
            mean = (command.mean - neuron.mean_v[node]) / resistance
            ends = (command.first - before[node]) / resistance, instant
            is_resolved = all(abs(end - mean) <= RESOLVED * abs(mean - self._instant) for end in ends)
        else:
            axial_currents = neuron.circuit.tree.axial_currents
            mean = instant + axial_currents(neuron.mean_v)[node] - axial_currents(neuron.v)[node]
            mean += axial_currents(neuron.mean_w)[node] - axial_currents(neuron.w)[node]
            is_resolved = False

        between = command.first - before[node] - self._instant * resistance
        within = command.mean - (command.first + command.last) / 2
        smooth = abs(command.curvature) * neuron.dt**2 / 6 + RESOLVED * abs(command.last - command.first)
        has_jumped = abs(between) > LEAST_JUMP or abs(within) > LEAST_JUMP + smooth
        if has_jumped and not is_resolved:
            self._settling = SETTLING_STEPS
        self.reading = mean if self._settling else instant
        self._instant, self._settling = instant, max(self._settling - 1, 0)


def _current(electrode: Electrode, neuron: Neuron, drive: Drive, before: list[float]) -> float:
    """What a clamp passes into the cell (nA) at the end of a step that began at the potentials `before`."""
    _, node, resistance, command = electrode
    v, dt = neuron.v[node], neuron.dt
    if resistance:
        return (neuron.command_at(command, 1.0) - v) / resistance

    # An ideal clamp supplies whatever leaves its node.
    current = neuron.circuit.tree.axial_currents(neuron.v)[node] + drive.shunts[node] * v - drive.sources[node]
    current += neuron.circuit.tree.axial_currents(neuron.w)[node]
    slope = (v - before[node]) / dt + command.curvature * dt / 2
    for compartment, state in zip(neuron.circuit.compartments, neuron.states, strict=True):
        if compartment.node == node:
            current += compartment.capacitance * slope + compartment.size * compartment.patch.current(state)
    return current
