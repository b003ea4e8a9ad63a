"""A system as its steady states see it: at t = 0, with no input, and reduced by what it conserves."""

import functools
import weakref
from collections.abc import Collection, Mapping
from typing import Any

from .._equations.blocks import Relaxation, Scheme, match_scheme
from .._equations.system import System
from ..formula.algebra import polynomial
from ..formula.calculus import derivative
from ..formula.expression import ONE, TIME, ZERO, Expr, apply, evaluate_all, substitute, symbol
from ..formula.graphs import compute_closure
from .schemes import check_connected, has_one_steady_state, steady_shares
from .settling import Settling, with_formulas
from .sums import Weights, conserved_sums, total_of

_INSTANT = 1e-6  # ms; the step after which a reset is taken to act


class Dynamics:
    """Each state with a derivative is one of `gates`, in one of `schemes`, or one of `others`.

    The first two have formulas for their steady states. Of the states that are no gates, those in `sums` follow
    from a conserved sum, those in `held` have no steady state, and the rest are `primaries`, as is V.
    """

    def __init__(self, system: System) -> None:
        self.system: System = weakref.proxy(system)  # or the cache would keep it alive
        self.curves: dict[bool, Any] = {}  # the cache of `curves_of`
        self._free_rates = {name: self.closed(rate) for name, rate in system.rates.items()}
        self.resets = {name: self.closed(value) for name, value in system.resets.items()}
        self.rates = self._with_resets()
        self.followers = {name: at_start(value) for name, value in system.algebraic_states.items()}

        blocks = [block for block in system.kinetics if self.resets.keys().isdisjoint(block.names)]
        self.gates = {
            block.name: Relaxation(block.name, *map(at_start, (block.inf, block.rate, block.tau)))
            for block in blocks
            if isinstance(block, Relaxation)
        }
        self.schemes: dict[tuple[str, ...], dict[str, Expr]] = {}  # each state's steady share
        self._mechanism_schemes: list[Scheme] = []  # a `Markov` is checked with its channel
        for block in blocks:
            if isinstance(block, Scheme) and has_one_steady_state(block):
                self._add_scheme(block)
        explicit = set(self.gates).union(*self.schemes)
        self.others = [name for name in system.rates if name not in explicit]
        self._take_out_schemes()
        stand_ins = (system.assigned[name].name for name in system.concentrations if name in system.assigned)
        self.positive = {*system.concentrations, *stand_ins, *system.form.gates}

    def closed(self, formula: Expr) -> Expr:
        """`formula` in terms of V, the states that have `rates`, and parameters."""
        return at_start(self.system.inline_algebraic(formula))

    @functools.cached_property
    def current(self) -> Expr:
        """µA/cm², positive outward."""
        return self.closed(self.system.current)

    def structure(self, names: Collection[str]) -> tuple[dict[str, Weights], list[str]]:
        """What some of `others` conserve, and which have no steady state, since nothing leads back to them."""
        rates = self._free(names)
        # A gate may close the loop, as when a concentration inactivates the channel that feeds it.
        fixed = set(self.others).difference(names)
        reach = compute_closure({name: rate.symbols for name, rate in self._free_rates.items() if name not in fixed})
        whole = [states for states in self.occupancies if rates.keys() >= set(states)]
        last = (next((name for name in states if name not in reach[name]), states[0]) for states in whole)
        sums = {name: dict.fromkeys(states, ONE) for name, states in zip(last, whole, strict=True)}
        order = sorted(rates, key=lambda name: (name not in reach[name], name not in self.resets))
        order.sort(key=lambda name: not any(name in states for states in whole))  # no other sum should fix these
        sums |= conserved_sums({name: rates[name] for name in order if name not in sums}, {"v", *self.rates})
        return sums, [name for name in rates if name not in reach[name] and name not in sums]

    def _free(self, names: Collection[str]) -> dict[str, Expr]:
        """Their rates while no reset acts."""
        return {name: rate for name, rate in self._free_rates.items() if name in names}

    @functools.cached_property
    def _structure(self) -> tuple[dict[str, Weights], list[str]]:
        return self.structure(self.others)

    @functools.cached_property
    def sums(self) -> dict[str, Weights]:
        """Each under the state that follows from it, which is in no other."""
        return {names[0]: dict.fromkeys(names, ONE) for names in self.schemes} | self._structure[0]

    @property
    def held(self) -> list[str]:
        return self._structure[1]

    @functools.cached_property
    def occupancies(self) -> list[tuple[str, ...]]:
        """The states of each scheme, also of one that is part of a larger block."""
        found = [block.names for block in self.system.kinetics if isinstance(block, Scheme)]
        siblings: dict[str, dict[str, Expr]] = {}
        for name, rate in self._free(self.system.form.gates.intersection(self.others).difference(*found)).items():
            siblings.setdefault(name.rpartition(".")[0], {})[name] = rate
        whole = (rates for rates in siblings.values() if not polynomial(sum(rates.values(), start=ZERO)))
        return found + [tuple(rates) for rates in whole if len(rates) > 1]

    @functools.cached_property
    def variables(self) -> list[str]:
        """V and the independent states, in the system's order."""
        return ["v", *(name for name in self.rates if name not in self.sums and name not in self.held)]

    @functools.cached_property
    def primaries(self) -> list[str]:
        """Any that does not act on itself directly comes early, so that it has a pivot by the time of its turn."""
        names = (name for name in self.variables[1:] if name not in self.gates)
        return ["v", *sorted(names, key=lambda name: name in self.rates[name].symbols)]

    @functools.cached_property
    def charge(self) -> Expr | None:
        """nC/cm², if every current is booked to some state, so that only an input changes it."""
        rates = self._free([name for name in self.others if name in self.primaries])
        weights = rates and conserved_sums(rates | {"v": -self.current}, {"v", *self.rates}).get("v")
        return total_of(weights | {"v": self.system.cm}) if weights and len(weights) > 1 else None

    @property
    def fixed_by_charge(self) -> str:
        """The variable that is left out where the charge is conserved."""
        return next(name for name in reversed(self.variables) if self.charge and name in self.charge.symbols)

    def slope(self, formula: Expr, variable: str) -> Expr:
        """The derivative by one of `variables`, with the conserved sums kept."""
        total = derivative(formula, variable) if variable in formula.symbols else ZERO
        for name in filter(formula.symbols.__contains__, self._dependents.get(variable, ())):
            total -= self.sums[name][variable] * derivative(formula, name)
        return total

    @functools.cached_property
    def _dependents(self) -> dict[str, list[str]]:
        """The keys of the `sums` that each state is in."""
        dependents: dict[str, list[str]] = {}
        for dependent, weights in self.sums.items():
            for name in weights:
                dependents.setdefault(name, []).append(dependent)
        return dependents

    @functools.cached_property
    def jacobian(self) -> list[list[Expr]]:
        """The entries of each array of a `SmallSignal`."""
        outflows = [self.current, *(-self.rates[name] for name in self.primaries[1:])]
        return [
            [self.system.cm],
            [self.slope(flow, name) for flow in outflows for name in self.primaries],
            [self.slope(flow, name) for flow in outflows for name in self.gates],
            [self.slope(gate.inf, name) for gate in self.gates.values() for name in self.primaries],
            [gate.tau for gate in self.gates.values()],
            [self.slope(self.charge, name) for name in self.variables] if self.charge else [],
        ]

    @functools.cached_property
    def remembered(self) -> dict[str, Expr]:
        """What the steady states keep of the starting values, by the symbols under which `settled` wants it."""
        totals = {_total(name).name: total_of(weights) for name, weights in self.sums.items()}
        found = {key: total for key, total in totals.items() if not total.symbols <= self.system.form.gates}
        for name in self.held:  # a reset that leaves its own result alone is a bound
            once = self.resets.get(name, symbol(name))
            found[name] = apply("select", apply("equal", substitute(once, {name: once}), once), once, symbol(name))
        return found | ({_total("v").name: self.charge} if self.charge else {})

    @property
    def excess_charge(self) -> Expr:
        return (self.charge or ZERO) - _total("v")

    def anchored(self, values: Mapping[str, Any], start: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters' `values`, with what is `remembered` of the states `start`, and those to search from."""
        kept = evaluate_all(self.remembered.values(), {**values, **start})
        return {
            **values,
            **{name: start[name] for name in self.others},
            **dict(zip(self.remembered, kept, strict=True)),
        }

    @functools.cached_property
    def settling(self) -> Settling:
        rates = {name: self.rates[name] for name in self.others if name not in self.held}
        excesses = {name: total_of(self.sums[name]) - self._total(name) for name in rates if name in self.sums}
        return Settling(self._steady, rates, excesses, self.positive)

    def settled(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """`anchored` values and "v", with every state at its steady value for that potential."""
        return with_formulas(self.settling.settled(values), self.followers)

    @functools.cached_property
    def _steady(self) -> dict[str, Expr]:
        formulas = {name: gate.inf for name, gate in self.gates.items()}
        for names, shares in self.schemes.items():
            total = ONE if self.system.form.gates.issuperset(names) else _total(names[0])
            formulas |= {name: total * share for name, share in shares.items()}
        return formulas

    def _total(self, name: str) -> Expr:
        return ONE if self.system.form.gates.issuperset(self.sums[name]) else _total(name)

    def check_schemes(self, values: Mapping[str, Any], known: Collection[str] = ()) -> None:
        """Refuse `values` for which the steady shares of a scheme are undefined, unless its states are `known`."""
        for scheme in self._mechanism_schemes:
            is_uniform = all(map(self.system.is_function_of_v, scheme.transitions.values()))  # a zero is then folded
            if not is_uniform and any(name not in known for name in scheme.names):
                check_connected(scheme, {name: x for name, x in values.items() if name not in self.system.state_names})

    def _add_scheme(self, scheme: Scheme) -> None:
        self.schemes[scheme.names] = {name: at_start(share) for name, share in steady_shares(scheme).items()}
        if not self.system.form.gates.issuperset(scheme.names):
            self._mechanism_schemes.append(scheme)

    def _take_out_schemes(self) -> None:
        """One in a larger block has formulas too, unless it reads a gate or is in a second sum, as of a ligand."""
        for names in [names for names in self.occupancies if names not in self.schemes]:
            scheme = match_scheme(names, [self.rates[name] for name in names], lambda factor: factor)
            if not scheme or not has_one_steady_state(scheme):
                continue
            read = {name for rate in scheme.transitions.values() for name in rate.symbols}
            sums = [weights for weights in self.structure(self.others)[0].values() if weights.keys() & set(names)]
            if len(sums) == 1 and read.isdisjoint(self.system.form.gates):
                self._add_scheme(scheme)
                self.others = [name for name in self.others if name not in names]

    def _with_resets(self) -> dict[str, Expr]:
        """Where a reset acts, a state moves at the rate of one very short step that ends with it."""
        rates = dict(self._free_rates)
        moved = {name: symbol(name) + _INSTANT * rates[name] for name in self.resets}
        for name, reset in self.resets.items():
            after = substitute(reset, moved)
            is_free = apply("equal", after, moved[name])
            rates[name] = apply("select", is_free, rates[name], (after - symbol(name)) / _INSTANT)
        return rates


def _total(name: str) -> Expr:
    return symbol(f"#total of {name}")


def at_start(formula: Expr) -> Expr:
    """At t = 0, with no current through receptors."""
    zeros = (name for name in formula.symbols if name == TIME.name or (name[0] == "#" and name.endswith(".received")))
    return substitute(formula, dict.fromkeys(zeros, 0.0))


_known: weakref.WeakKeyDictionary[System, Dynamics] = weakref.WeakKeyDictionary()


def dynamics_of(system: System) -> Dynamics:
    """It serves for as long as `system` lives."""
    if system not in _known:
        _known[system] = Dynamics(system)
    return _known[system]
