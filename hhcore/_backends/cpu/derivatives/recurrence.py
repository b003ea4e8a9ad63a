"""Splitting the adjoint step of a single point neuron into its factors and a linear recurrence.

The factors depend only on the tape, so they can be computed for many steps at once. The serial part is linear in the
adjoints, and consists of a few short dot products.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from ...._ir.autodiff.chain_rule import sum_products
from ...._ir.autodiff.differentiation import is_adjoint
from ...._ir.autodiff.pruning import eliminate_dead_code
from ...._ir.autodiff.values import STEP_INDEX
from ...._ir.operations import Map, Operation, Ref
from ....formula.expression import ONE, ZERO, Expr, symbol, walk

_MAX_INLINED_TERMS = 2  # a further product lengthens the serial chain by more than these do

type _LinearForm = dict[str, Expr]  # the factor of each scalar adjoint


class ScalarProduct(NamedTuple):
    """A sum of adjoints, the keys of `factors`, each times the value of that name.

    A carried adjoint is read as the later step left it, even after a product has assigned it.
    """

    target: str
    factors: dict[str, str]


def split_recurrence(
    blocks: Sequence[Operation], carried_adjoints: Collection[str], sums: Collection[str]
) -> tuple[tuple[Operation, ...], list[ScalarProduct], list[ScalarProduct]]:
    """Return the maps of the factors, the products that take `carried_adjoints` through `blocks`, and those of `sums`.

    The last are the increments of one step, which no other product reads.
    """
    splitter = _Splitter(carried_adjoints, sums)
    for block in blocks:
        if not isinstance(block, Map):
            raise NotImplementedError(f"{type(block).__name__} cannot be vectorized over time")
        splitter.add_map(block)
    recurrence, increments = splitter.build_results(sorted(carried_adjoints)), splitter.build_results(sums)
    factors = {
        Ref(0, name) for item in (*splitter.products, *recurrence, *increments) for name in item.factors.values()
    }
    return eliminate_dead_code(splitter.factor_maps, factors)[0], splitter.products + recurrence, increments


class _Splitter:
    def __init__(self, carried_adjoints: Collection[str], sums: Collection[str]) -> None:
        # The current value of each adjoint.
        self._forms: dict[str, _LinearForm] = {name: {name: ONE} for name in carried_adjoints} | {x: {} for x in sums}
        self.factor_maps: list[Map] = []
        self.products: list[ScalarProduct] = []  # of the intermediate adjoints
        self._counter = itertools.count()

    def add_map(self, block: Map) -> None:
        primal = tuple((name, x) for name, x in block.assignments if not is_adjoint(name))
        roots = {name: x for name, x in block.assignments if is_adjoint(name)}
        nodes = [node for node in walk(roots.values(), _is_linear) if _is_linear(node)]
        uses = Counter([*(arg for node in nodes for arg in node.args), *roots.values()])
        forms: dict[Expr, _LinearForm] = {ZERO: {}}
        factor_names: dict[Expr, str] = {}
        for node in nodes:
            form = self._forms[node.name] if node.name else _build_linear_form(node, forms)
            is_inlined = (len(form) - 1) * (uses[node] - 1) <= _MAX_INLINED_TERMS
            forms[node] = form if is_inlined else self._add_product(form, factor_names)
        self._forms |= {name: self._store_factors(forms[root], factor_names) for name, root in roots.items()}
        formulas = (*primal, *((name, factor) for factor, name in factor_names.items()))
        self.factor_maps.append(Map(block.space, formulas, aliases=block.aliases))

    def build_results(self, names: Iterable[str]) -> list[ScalarProduct]:
        factor_names: dict[Expr, str] = {}
        products = [self._build_product(name, self._forms[name], factor_names) for name in names]
        self.factor_maps.append(Map(0, tuple((name, factor) for factor, name in factor_names.items())))
        return products

    def _store_factors(self, form: _LinearForm, factor_names: dict[Expr, str]) -> _LinearForm:
        """Return `form` with named values as its factors, which any later map can read."""
        return {
            source: x if x.is_constant else symbol(self._get_factor_name(x, factor_names)) for source, x in form.items()
        }

    def _add_product(self, form: _LinearForm, factor_names: dict[Expr, str]) -> _LinearForm:
        self.products.append(self._build_product(f"$adjoint #{next(self._counter)}", form, factor_names))
        return {self.products[-1].target: ONE}

    def _build_product(self, target: str, form: _LinearForm, factor_names: dict[Expr, str]) -> ScalarProduct:
        """The adjoint that is computed last comes last, which shortens the dependency chain."""
        indices = {product.target: index for index, product in enumerate(self.products)}
        sources = sorted(form, key=lambda name: indices.get(name, -1))
        return ScalarProduct(target, {name: self._get_factor_name(form[name], factor_names) for name in sources})

    def _get_factor_name(self, factor: Expr, factor_names: dict[Expr, str]) -> str:
        if factor.name[:1] == "$" and factor is not STEP_INDEX:
            return factor.name
        return factor_names.setdefault(factor, f"$factor {next(self._counter)}")


def _is_linear(node: Expr) -> bool:
    return any(map(is_adjoint, node.symbols))


def _build_linear_form(node: Expr, forms: dict[Expr, _LinearForm]) -> _LinearForm:
    """`node` must be one of the operations that `sum_products` builds."""
    match node.op, node.args:
        case "flushed", (x,):
            return forms[x]
        case "add", (x, y):
            return _add_scaled(forms[x], ONE, forms[y])
        case "mul", (partial, x):
            return _add_scaled({}, partial, forms[x])
        case "guarded", (partial, x, total):
            return _add_scaled(forms[total], partial, forms[x])
    raise NotImplementedError(f"an adjoint is not linear in {node.op}")


def _add_scaled(form: _LinearForm, partial: Expr, other: _LinearForm) -> _LinearForm:
    return form | {x: sum_products([(partial, factor)], form.get(x, ZERO)) for x, factor in other.items()}
