"""Time courses that come from theory rather than from a run."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ..description.values import Floats
from ..errors import unknown_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Response(Mapping[str, Floats]):
    """Time courses at the times `t` (ms), by the names that `simulate` records, with the axes of `t` last.

    Potentials are in mV, pools in mM, conductances in mS/cm², current densities in µA/cm² and currents in nA.
    Each is worked out when it is first asked for.
    """

    def __init__(self, t: Floats, names: Iterable[str], compute: Callable[[str], Floats], *, deviations: bool) -> None:
        self.t = t
        self._names, self._compute, self._deviations = tuple(names), compute, deviations
        self._known: dict[str, Floats] = {}

    @property
    def names(self) -> tuple[str, ...]:
        """What can be asked for."""
        return self._names

    @property
    def v(self) -> Floats:
        """The same as `self["v"]`, mV."""
        return self["v"]

    def __getitem__(self, name: str) -> Floats:
        if name not in self._names:
            raise unknown_name("name", name, self._names)
        if name not in self._known:
            self._known[name] = self._compute(name)[()]
        return self._known[name]

    def get(self, name: str, default: Any = None) -> Any:
        """The time course of `name`, or `default` if there is no such name."""
        return self[name] if name in self._names else default

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __getstate__(self) -> dict[str, Any]:
        """Every time course, in place of the closures that work them out."""
        return vars(self) | {"_compute": dict(self).__getitem__}

    def __repr__(self) -> str:
        return f"<Response at {self.t.size} times: {', '.join(self._names)}>"

    def plot(self, ax: "Axes | None" = None, *, name: str | None = None) -> "Axes":
        """Draw `name` against time: by default the deviation of V, or a clamp's current density."""
        from ..plot.linear import time_courses

        name = name or ("v" if self._deviations else "clamp.current_density")
        return time_courses(self.t, self[name], name, self._deviations, ax)
