"""The implicit stages of the solve for V."""

import math
from typing import NamedTuple

GAMMA = 1 - math.sqrt(2 / 3)  # the length of each stage of the second-order method, in steps
BETA = (1 / GAMMA - 1) / 2


class Stage(NamedTuple):
    weight: float  # as in `ImplicitStage`
    time: float  # at which the inputs act, as a fraction of the step
    charge_weight: float  # of the V that the stage starts from, in the mean current of the step


class Method(NamedTuple):
    stage_length: float  # in steps; also the charge weight of the final V
    stages: tuple[Stage, ...]

    @property
    def is_second_order(self) -> bool:
        return len(self.stages) > 1


METHODS = {
    "backward_euler": Method(1.0, (Stage(1.0, 1.0, 0.0),)),
    "second_order": Method(
        GAMMA,
        (Stage(BETA, GAMMA, GAMMA * (BETA - 1)), Stage(BETA, (BETA + 1) * GAMMA, GAMMA * BETA), Stage(1.0, 1.0, GAMMA)),
    ),
}
