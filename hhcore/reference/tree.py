"""A tree of resistors, solved by folding it from the tips to the root (Hines's method)."""

from collections.abc import Mapping, Sequence

from .formulas import divide


class Tree:
    """Node 0 is the root. Every other node comes after its parent, and a resistor joins the two."""

    def __init__(self) -> None:
        self.parents = [-1]
        self.axial = [0.0]  # µS, to the parent

    def __len__(self) -> int:
        return len(self.parents)

    def add(self, parent: int, resistance: float) -> int:
        """A new node, `resistance` MΩ from `parent`."""
        self.parents.append(parent)
        self.axial.append(1 / resistance)
        return len(self) - 1

    def axial_currents(self, v: Sequence[float]) -> list[float]:
        """What leaves each node for its neighbours, nA."""
        leaving = [0.0] * len(self)
        for node in range(1, len(self)):
            parent = self.parents[node]
            current = self.axial[node] * (v[node] - v[parent])
            leaving[node] += current
            leaving[parent] -= current
        return leaving

    def solve(self, shunts: Sequence[float], sources: Sequence[float], held: Mapping[int, float]) -> list[float]:
        """The potentials (mV) with shunt * V + axial current = source at each node; µS and nA.

        The nodes in `held` have the potential given there instead.
        """
        shunts, sources = list(shunts), list(sources)

        # Seen from its parent, a whole subtree is one more shunt and one more source (Norton's theorem).
        for node in range(len(self) - 1, 0, -1):
            parent, axial = self.parents[node], self.axial[node]
            if node in held:
                shunts[parent] += axial
                sources[parent] += axial * held[node]
            else:
                share = divide(axial, axial + shunts[node])
                shunts[parent] += share * shunts[node]
                sources[parent] += share * sources[node]

        v: list[float] = []
        for node, (parent, axial) in enumerate(zip(self.parents, self.axial, strict=True)):
            from_parent = axial * v[parent] if node else 0.0
            v.append(held[node] if node in held else divide(sources[node] + from_parent, shunts[node] + axial))
        return v

    def spread(self, held: Mapping[int, float]) -> list[float]:
        """The potentials that the resistors alone give the nodes between those in `held`."""
        nothing = [0.0] * len(self)
        return self.solve(nothing, nothing, held)
