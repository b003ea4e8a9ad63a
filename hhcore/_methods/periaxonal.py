"""The double cable: a periaxonal layer between the membrane and the medium.

Its state w is the potential across the myelin. Relative to the medium the layer is at w, and the inside at V + w. The
membrane's currents pass between those two, whereas an electrode's enter the inside alone:

    C dV/dt + membrane currents + axial currents of (V + w) = electrode currents
    C_myelin dw/dt + g_myelin w + the layer's axial currents of w = C dV/dt + membrane currents
"""

import dataclasses

import numpy as np

from .._discretization.mesh import Mesh
from .._ir.operations import (
    CAPACITY,
    DIAGONAL,
    NODES,
    RIGHT,
    VOLTAGE,
    BlockTreeSolve,
    Gather,
    Indices,
    Operation,
    Ref,
    ScatterAdd,
)
from .._ir.program import Buffer, IrBuilder, Origin, Role, SavedSlice
from ..description.periaxonal import PERIAXONAL_V
from ..formula.expression import ZERO, Expr, V, symbol
from .clamps import ClampStep
from .parameters import ELECTRODE_SHUNT, ELECTRODE_SOURCE, LAYER_KEYS, LAYER_SOURCE, LINKS, PADDING_V
from .stages import Method

W = symbol(PERIAXONAL_V)

_SOLVE = BlockTreeSolve("#layer matrix", "#layer right", "#layer result", Indices())
_MATRIX, _RIGHT, _RESULT = map(_SOLVE.get_components, (_SOLVE.diagonal, _SOLVE.right, _SOLVE.result))
_INSIDE, _OUTSIDE = map(symbol, _RESULT)
_LINK, _LAYER_LINK = symbol("#inside link"), symbol("#layer link")
_GROUND = symbol("#layer ground")  # µS
_CAPACITY = symbol("#layer capacity")  # the myelin's capacitance over the length of a fixed stage (µS), or else itself
_CHARGE = symbol("#layer charge")  # on both walls of the layer, over the length of a stage, nA
_INFLOW = symbol("#layer inflow")  # nA, at V = w = 0


class DoubleCable:
    """Declares the layer's buffers in `builder`. `stage_length` is in ms, and None for the adaptive method."""

    def __init__(self, builder: IrBuilder, mesh: Mesh, stage_length: float | None) -> None:
        self._builder, self._scope = builder, builder.get_scope(NODES)
        self._solve = dataclasses.replace(_SOLVE, parents=Indices.from_array(mesh.parents))
        buffers = self._scope.space.buffers
        buffers[W.name] = Buffer(Role.STATE, 0.0)
        builder.saved.append(SavedSlice(W.name, Ref(NODES, W.name), mesh.nodes))
        temporaries = *_MATRIX, *_RIGHT, *_RESULT, _CHARGE.name, _INFLOW.name, ELECTRODE_SHUNT, ELECTRODE_SOURCE
        buffers |= dict.fromkeys(temporaries, Buffer(initial=0.0))

        keys = {"axial": LINKS, **LAYER_KEYS}
        axial, coupling, conductance, capacitance = (symbol(f"#{name} parameter") for name in keys)
        capacity = capacitance * (1 / (stage_length or 1.0))
        ground = conductance + (capacity if stage_length else ZERO)
        fields = {_LINK.name: axial, _LAYER_LINK.name: coupling, _GROUND.name: ground, _CAPACITY.name: capacity}
        buffers |= dict.fromkeys(fields, Buffer(Role.DERIVED, 0.0))
        for index, nodes in enumerate(builder.node_partition):
            builder.spaces[index].origins |= {f"#{name} parameter": Origin(key, nodes) for name, key in keys.items()}
            builder.bind += builder.get_scope(index).assign(fields)

    def add_start(self) -> None:
        """Store the layer's charge before an ideal clamp makes V jump, since the jump conserves it."""
        self._assign({_CHARGE.name: _CAPACITY * W - symbol(CAPACITY) * V})

    def add_stages(self, method: Method, clamps: ClampStep | None) -> None:
        """Advance V and w, as `ImplicitStage`s advance V. DIAGONAL and RIGHT must hold the membrane's sums."""
        step, diagonal, right = self._builder.step, symbol(DIAGONAL), symbol(RIGHT)
        totals = {RIGHT: right + symbol(ELECTRODE_SOURCE)}
        totals |= {DIAGONAL: diagonal + symbol(ELECTRODE_SHUNT)} if clamps else {}
        self._scope.space.buffers[_INSIDE.name] = Buffer(initial=PADDING_V)
        step += self._assign_links()
        self._assign(_build_layer_row(diagonal, _GROUND) | {_INFLOW.name: self._get_source() - right} | totals)
        for index, stage in enumerate(method.stages):
            if clamps:
                clamps.add_stage(stage)
            self._assign({} if index else _build_inside_row(diagonal))
            self._assign({_RIGHT[0]: symbol(CAPACITY) * V + right, _RIGHT[1]: _CHARGE + _INFLOW})
            step.append(self._solve)
            v = _INSIDE - _OUTSIDE
            solutions = {VOLTAGE: v, W.name: _OUTSIDE}
            if stage.weight != 1:
                solutions[_CHARGE.name] = _CAPACITY * _OUTSIDE - symbol(CAPACITY) * v
                if not clamps:  # only they read w within a step
                    del solutions[W.name]
                solutions = {
                    name: (1 - stage.weight) * symbol(name) + stage.weight * x for name, x in solutions.items()
                }
            self._assign(solutions)
        if clamps:
            clamps.add_currents(None)

    def build_adaptive_stages(self, shift: Expr, v_work: Expr, w_work: Expr) -> list[list[Operation]]:
        """Return the operations of the first Rosenbrock stage, and those of the others.

        CAPACITY must hold the membrane's diagonal, RIGHT its right side, and `w_work` the term from earlier stages.
        The operations set `v_work` and `w_work` to the increments, and clear RIGHT.
        """
        pivot = symbol(CAPACITY)
        matrix = _build_inside_row(pivot + symbol(ELECTRODE_SHUNT))
        matrix |= _build_layer_row(pivot, _GROUND + _CAPACITY * shift)
        # The unknowns are increments. With totals, rounding would grow as the step shrinks where w has no capacitance.
        scope, parents = self._scope, Indices.from_array(np.maximum(self._builder.parents, 0))
        nodes, inward = Indices.from_array(np.arange(scope.space.size)), symbol(RIGHT)
        stage, flows = scope.assign({_RIGHT[0]: V + W}), {}
        for potential, link, side in zip((symbol(_RIGHT[0]), W), (_LINK, _LAYER_LINK), _RIGHT, strict=True):
            stage.append(Gather(Ref(NODES, potential.name), Ref(NODES, f"{side} flow"), parents, nodes))
            flows[f"{side} flow"] = link * (potential - symbol(f"{side} flow"))
        electrodes = symbol(ELECTRODE_SOURCE) - symbol(ELECTRODE_SHUNT) * V
        sides = inward + electrodes, _CAPACITY * w_work - _GROUND * W + self._get_source() - inward
        stage += scope.assign(flows | {x: side - flows[f"{x} flow"] for x, side in zip(_RIGHT, sides, strict=True)})
        stage += [ScatterAdd(Ref(NODES, f"{side} flow"), Ref(NODES, side), nodes, parents) for side in _RIGHT]
        stage += [self._solve, *scope.assign({v_work.name: _INSIDE - _OUTSIDE, w_work.name: _OUTSIDE, RIGHT: ZERO})]
        return [[*self._assign_links(), *self._scope.assign(matrix), *stage], stage]

    def _assign(self, formulas: dict[str, Expr]) -> None:
        self._builder.step += self._scope.assign(formulas)

    def _assign_links(self) -> list[Operation]:
        return self._scope.assign({_MATRIX[4]: _LINK, _MATRIX[5]: _LAYER_LINK})

    def _get_source(self) -> Expr:
        return symbol(LAYER_SOURCE) if LAYER_SOURCE in self._scope.space.buffers else ZERO


def _build_inside_row(diagonal: Expr) -> dict[str, Expr]:
    return {_MATRIX[0]: diagonal, _MATRIX[1]: -diagonal}


def _build_layer_row(membrane_diagonal: Expr, ground: Expr) -> dict[str, Expr]:
    return {_MATRIX[2]: -membrane_diagonal, _MATRIX[3]: membrane_diagonal + ground}
