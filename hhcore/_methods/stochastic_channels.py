"""Stochastic channels, as the number of channels in each state of their Markov chain.

The state of a channel has a component for each gate or scheme. These are independent, so they advance in turn: the
channels in each state are divided among their destinations by a multinomial draw, with the exact transition
probabilities of a whole step at the V that the step starts from. The counts are thereby staggered against V.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._discretization.mesh import Mesh
from .._equations.blocks import Relaxation, Scheme
from .._equations.form import StochasticChannel, StochasticGate
from .._equations.system import System
from .._ir.intrinsics import Binomial
from .._ir.operations import Indices, Loop, Operation, Random, Ref, ScatterAdd
from .._ir.program import Buffer, IrBuilder, Scope
from ..errors import ModelError
from ..formula.expression import ONE, ZERO, Expr, apply, symbol
from .streams import STEP_INDEX, add_compartment_indices, assign_step_index, copy_buffers, derive_stream_key

type Matrix = list[list[Expr]]

_UNIFORMS = tuple(f"#uniform {word}" for word in range(4))
_TIE_FACTOR = 1 + 1e-12  # makes a half round upward in spite of rounding errors in the sum
_PROBABILITY_TOLERANCE = 1e-6  # by which a table may take a probability below 0
_TINY = 1e-300  # keeps 0 / 0 from a conditional probability
_SERIES_ORDER = 6  # for the exponential of a generator whose exit rates are at most 1/4; the error is 1e-8
_MAX_SQUARINGS = 100


def add_stochastic_channels(builder: IrBuilder, mesh: Mesh) -> list[Operation]:
    """Declare the counts, add their initial draw to `builder`, and return the operations that advance them."""
    regions = [(builder.get_scope(index), x) for index, x in enumerate(mesh.regions) if x.system.stochastic_channels]
    cell = add_compartment_indices(builder, mesh, [scope.index for scope, _ in regions])
    for name in dict.fromkeys(name for _, region in regions for name in region.system.stochastic_channels):
        total = _get_total(name).name
        builder.initialize += cell.assign({total: ZERO})
        for scope, region in regions:
            if channel := region.system.stochastic_channels.get(name):
                scope.space.buffers[total] = Buffer(initial=0.0)
                builder.initialize += scope.assign({total: channel.expected_count})
                builder.initialize += copy_buffers(
                    [total], scope, cell, np.arange(scope.space.size), region.compartments
                )
        builder.initialize += _round_cumulatively(cell, total)

    step: list[Operation] = []
    for scope, region in regions:
        channels, positions = region.system.stochastic_channels, np.arange(scope.space.size)
        names = [_get_total(name).name for name in channels]
        builder.initialize += copy_buffers(names, cell, scope, region.compartments, positions)
        step += assign_step_index(builder, scope)
        for name, channel in channels.items():
            counts = _ChannelCounts(builder, scope, region.system, name, channel)
            builder.initialize += counts.initialize()
            step += counts.advance()
    return step


def _get_total(channel_name: str) -> Expr:
    return symbol(f"#{channel_name} total")


def _round_cumulatively(scope: Scope, name: str) -> list[Operation]:
    """Return the operations that replace the buffer `name` by the differences of its rounded prefix sums."""
    size, operations = scope.space.size, list[Operation]()

    def add_shifted(addend: Expr, shift: int) -> list[Operation]:
        indices = Indices.from_array(np.arange(size - shift)), Indices.from_array(np.arange(shift, size))
        transfer = ScatterAdd(Ref(scope.index, "#addend"), Ref(scope.index, name), *indices)
        return [*scope.assign({"#addend": addend}), transfer]

    for level in range((size - 1).bit_length()):
        operations += add_shifted(symbol(name), 2**level)
    operations += scope.assign({name: apply("floor", symbol(name) * _TIE_FACTOR + 0.5)})
    return operations + (add_shifted(-symbol(name), 1) if size > 1 else [])


class _Component(NamedTuple):
    """A gate, whose state is its number of open subunits, or one copy of a scheme."""

    gate: StochasticGate
    occupancies: Sequence[Expr]  # of its states, from the states of the deterministic equations
    open_weights: Sequence[Expr]


class _ChannelCounts:
    """The counts of one channel in one region."""

    def __init__(self, builder: IrBuilder, scope: Scope, system: System, name: str, channel: StochasticChannel) -> None:
        self._scope, self._system, self._name, self._channel, self._dt = scope, system, name, channel, builder.dt
        self._check_kinetics()
        self._components = [component for gate in channel.gates for component in _list_components(gate)]
        self._key = builder.add_state(scope, f"#{name} stream", 0.0, f"{name} stream")
        states = itertools.product(*(range(len(x.occupancies)) for x in self._components))
        keys = {state: " ".join([name, "count", *map(str, state)]) for state in states}
        self._counts = {state: builder.add_state(scope, f"#{key}", 0.0, key) for state, key in keys.items()}
        self._draw_indices = itertools.count()

    def initialize(self) -> list[Operation]:
        """Counts are drawn unless a `State` has supplied them for the same number of channels."""
        scope, total, drawn = self._scope, _get_total(self._name), symbol("#drawn total")
        is_kept = apply("equal", sum(self._counts.values(), start=ZERO), total)
        weights = [self._multiply_components(state, "occupancies") for state in self._counts]
        operations = derive_stream_key(scope, self._key.name, self._channel.seed_key)
        operations += scope.assign({drawn.name: apply("select", is_kept, 0, total)})
        (probabilities,) = self._define_conditional_probabilities([weights], operations)
        parts = self._draw_multinomial(drawn, probabilities, ZERO, "#part", operations)
        pairs = zip(self._counts.values(), parts, strict=True)
        operations += scope.assign({count.name: apply("select", is_kept, count, part) for count, part in pairs})
        return operations + self._update_states()

    def advance(self) -> list[Operation]:
        self._draw_indices = itertools.count(4 * math.ceil(next(self._draw_indices) / 4))
        operations: list[Operation] = []
        for axis, (gate, occupancies, _) in enumerate(self._components):
            compute = self._compute_scheme_transitions if gate.open_weights else self._compute_gate_transitions
            matrix, orders = compute(gate, operations)
            rows = [[row[end] for end in order] for row, order in zip(matrix, orders, strict=True)]
            probabilities = self._define_conditional_probabilities(rows, operations)
            for first in (state for state in self._counts if not state[axis]):
                counts = [self._counts[*first[:axis], x, *first[axis + 1 :]] for x in range(len(occupancies))]
                arrivals = {count.name: ZERO for count in counts}
                for start, order in enumerate(orders):
                    parts = self._draw_multinomial(
                        counts[start], probabilities[start], STEP_INDEX, f"#part {start}", operations
                    )
                    for end, part in zip(order, parts, strict=True):
                        arrivals[counts[end].name] += part
                operations += self._scope.assign(arrivals)
        return operations + self._update_states()

    def _check_kinetics(self) -> None:
        system, names = self._system, frozenset(name for gate in self._channel.gates for name in gate.states)
        if instantaneous := names & system.algebraic_states.keys():
            raise ModelError(f"{min(instantaneous)} is instantaneous, so it cannot be stochastic")
        for gate in self._channel.gates:
            for name in gate.states:
                reads = system.rates[name].symbols & (system.rates.keys() | {x.name for x in system.currents})
                if others := reads.difference(gate.states, *(group.names for group in system.pools)):
                    raise ModelError(f"the rates of {name}, which is stochastic, must not read {min(others)}")
        for name, formula in (system.rates | system.resets | system.algebraic_states).items():
            if name not in {*names, f"{self._name}.open_count"} and not names.isdisjoint(formula.symbols):
                raise ModelError(
                    f"the formula of {name} reads the stochastic channel {self._name}; only a derivative may do so, "
                    "and only through the channel's current"
                )

    def _multiply_components(self, state: tuple[int, ...], field: str) -> Expr:
        return math.prod(
            (getattr(x, field)[index] for x, index in zip(self._components, state, strict=True)), start=ONE
        )

    def _update_states(self) -> list[Operation]:
        """Return the operations that set `open_count`, and each gate or occupancy to its fraction of the channels."""
        counts, total, sums = self._counts, symbol("#count total"), dict[str, Expr]()
        for axis, (gate, *_) in enumerate(self._components):
            for state, count in counts.items():
                name, factor = (gate.states[state[axis]], 1) if gate.open_weights else (gate.states[0], state[axis])
                sums[name] = sums.get(name, ZERO) + factor * count
        powers = {name: gate.power for gate in self._channel.gates for name in gate.states}
        is_empty = apply("equal", total, 0)
        states = {x: apply("select", is_empty, symbol(x), sums[x] * (1 / total) / powers[x]) for x in sums}
        open_count = sum((self._multiply_components(state, "open_weights") * x for state, x in counts.items()), ZERO)
        totals = {total.name: sum(counts.values(), start=ZERO), f"{self._name}.open_count": open_count}
        return [*self._scope.assign(totals), *self._scope.assign(states)]

    def _define(self, prefix: str, formulas: Sequence[Sequence[Expr]], operations: list[Operation]) -> Matrix:
        """Assign `formulas` to buffers, and return their symbols."""
        symbols = [[symbol(f"#{prefix} {i} {j}") for j in range(len(row))] for i, row in enumerate(formulas)]
        pairs = zip(itertools.chain(*symbols), itertools.chain(*formulas), strict=True)
        operations += self._scope.assign({buffer.name: formula for buffer, formula in pairs})
        return symbols

    def _define_conditional_probabilities(self, rows: Matrix, operations: list[Operation]) -> Matrix:
        """For each outcome but the last in a row of weights: the probability of a later one, given no earlier one."""
        tails = [list(itertools.accumulate(reversed(row)))[::-1] for row in rows]
        ratios = [[later / (tail + _TINY) for tail, later in itertools.pairwise(row)] for row in tails]
        return self._define("probability", ratios, operations)

    def _draw_multinomial(
        self, total: Expr, probabilities: Sequence[Expr], counter: Expr, prefix: str, operations: list[Operation]
    ) -> list[Expr]:
        """Return the count of each outcome, as a difference of buffers whose names start with `prefix`."""
        space, remaining = self._scope.index, [total]
        for probability in probabilities:
            block, word = divmod(index := next(self._draw_indices), len(_UNIFORMS))
            operations += [] if word else [Random(space, self._key, counter, block, _UNIFORMS)]
            remaining.append(symbol(f"{prefix} {len(remaining)}"))
            operands = remaining[-2], probability, symbol(_UNIFORMS[word])
            operations.append(Binomial(space, self._key, counter, index, *operands, remaining[-1].name))
        return [earlier - later for earlier, later in itertools.pairwise([*remaining, ZERO])]

    def _compute_gate_transitions(
        self, gate: StochasticGate, operations: list[Operation]
    ) -> tuple[Matrix, list[list[int]]]:
        """Return the transition probabilities of a step, and for each state its destinations, nearest first."""
        block = next(block for block in self._system.kinetics if block.names == gate.states)
        assert isinstance(block, Relaxation)
        fraction, levels = -apply("expm1", -self._dt * block.rate), range(gate.power + 1)
        (flips,) = self._define("flip", [[block.inf * fraction, (1 - block.inf) * fraction]], operations)
        opening, closing = (
            apply("select", apply("less", x, -_PROBABILITY_TOLERANCE), np.nan, apply("max", x, 0)) for x in flips
        )
        matrix = [
            _convolve_subunits([(closing, 1 - closing)] * k + [(1 - opening, opening)] * (gate.power - k))
            for k in levels
        ]
        return matrix, [sorted(levels, key=lambda end, start=start: abs(end - start)) for start in levels]  # type: ignore[misc]

    def _compute_scheme_transitions(
        self, gate: StochasticGate, operations: list[Operation]
    ) -> tuple[Matrix, list[list[int]]]:
        """As for a gate. The exponential is a series without negative terms, squared, so any rate is stable."""
        scope, states, rates = self._scope, range(len(gate.states)), dict[tuple[int, int], Expr]()
        for block in (x for x in self._system.kinetics if isinstance(x, Scheme) and x.names[0] in gate.states):
            indices = [gate.states.index(name) for name in block.names]
            rates |= {(indices[start], indices[end]): rate for (start, end), rate in block.transitions.items()}
        (exponents,) = self._define("exponent", [[rate * self._dt for rate in rates.values()]], operations)
        generator = dict(zip(rates, exponents, strict=True))
        exits = [sum((x for (start, _), x in generator.items() if start == state), start=ZERO) for state in states]
        bound = ONE * _TINY
        for exit_rate in exits:
            bound = apply("max", exit_rate, bound)
        generator |= {(state, state): bound - exits[state] for state in states}

        order, squarings, is_pending = symbol("#series order"), symbol("#squarings"), symbol("#is squared")
        squaring_count = apply(
            "min", apply("max", apply("floor", apply("log", bound) / math.log(2)) + 3, 1), _MAX_SQUARINGS
        )
        operations += scope.assign({squarings.name: squaring_count, order.name: ONE * _SERIES_ORDER})
        scale = apply("exp", -math.log(2) * squarings)
        (scaled,) = self._define("generator", [[x * scale for x in generator.values()]], operations)
        matrix = self._define("transition", [[ONE * (i == j) for j in states] for i in states], operations)
        body: list[Operation] = []
        products = [_multiply_row(row, dict(zip(generator, scaled, strict=True))) for row in matrix]
        self._define(
            "transition", [[x * (1 / order) + (i == j) for j, x in enumerate(products[i])] for i in states], body
        )
        operations.append(Loop(Ref(scope.index, order.name), (*body, *scope.assign({order.name: order - 1}))))

        body = []
        entries = {(i, j): matrix[i][j] for i in states for j in states}
        squares = self._define("square", [_multiply_row(row, entries) for row in matrix], body)
        normalized = [[x * (1 / sum(row, start=ZERO)) for x in row] for row in squares]
        updates = [[apply("select", is_pending, normalized[i][j], matrix[i][j]) for j in states] for i in states]
        self._define("transition", updates, body)
        body += scope.assign({is_pending.name: apply("less", 1, squarings), squarings.name: squarings - 1})
        operations += [*scope.assign({is_pending.name: ONE}), Loop(Ref(scope.index, is_pending.name), tuple(body))]
        return matrix, [[start, *(end for end in states if end != start)] for start in states]


def _list_components(gate: StochasticGate) -> list[_Component]:
    if gate.open_weights:
        return [_Component(gate, [*map(symbol, gate.states)], gate.open_weights)] * gate.power
    fraction = symbol(gate.states[0])
    return [_Component(gate, _convolve_subunits([(1 - fraction, fraction)] * gate.power), [*[ZERO] * gate.power, ONE])]


def _convolve_subunits(subunits: Iterable[tuple[Expr, Expr]]) -> list[Expr]:
    """Return the distribution of the number of open subunits, from the probabilities that each is closed and open."""
    masses = [ONE]
    for closed, opened in subunits:
        masses = [same * closed + fewer * opened for same, fewer in zip([*masses, ZERO], [ZERO, *masses], strict=True)]
    return masses


def _multiply_row(row: Sequence[Expr], matrix: Mapping[tuple[int, int], Expr]) -> list[Expr]:
    product = [ZERO] * len(row)
    for (start, end), entry in matrix.items():
        product[end] += row[start] * entry
    return product
