"""Translating the NMODL source of NEURON's mechanisms, once for all their instances."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...description.fields import PRE_SUFFIX, V_PRE, Formula, Number, PerCompartment, numbers_in
from ...description.imported import ImportedMechanism
from ...description.values import Floats
from ...errors import FormatError, ModelError, unknown_name
from ...formula.printer import make_unique_name
from ..nmodl.parser import parse_file
from ..nmodl.pointers import bind_pointers
from ..nmodl.reader import translate_source, validate_tables
from ..nmodl.sharing import find_shared_read
from ..nmodl.syntax import Source
from ..nmodl.variables import DT, TEMPERATURE, TIME, Variables
from .snapshot import CABLE, GLOBAL, Address, Binding, Instance, Play, Site, Snapshot, make_copy_error
from .waveforms import write_play_formulas

_SEED = 0
_GEOMETRY_NAMES = ("diam", "area")


class PlayedTarget(NamedTuple):
    play: Play
    initial: float  # the value before it begins


type Targets = tuple[tuple[str, str | PlayedTarget], ...]  # the formula or the play that determines each variable


@dataclasses.dataclass
class _Interface:
    source: Source
    parameter_names: dict[str, str]  # the name here, by NEURON's name
    written_names: set[str]
    templates: dict[Targets, list[tuple[dict[str, float], ImportedMechanism]]] = dataclasses.field(default_factory=dict)


def compress_values(values: Floats) -> Number:
    """Return the simplest number that stands for `values`, shaped (cells, compartments)."""
    if (values == values[0, 0]).all():
        return float(values[0, 0])
    if np.all(values == values[:, :1]):
        return values[:, 0].copy()
    return PerCompartment(values[0] if np.all(values == values[0]) else values)


def compress_batch(values: Any) -> Any:
    """Return a float if `values`, one for each cell or connection, are equal, and otherwise an array."""
    return compress_values(np.asarray(values, dtype=float)[:, None])


class MechanismLibrary:
    def __init__(self, snapshot: Snapshot, tables: Mapping[str, object]) -> None:
        for name in (name for name in tables if name not in snapshot.loaded_names):
            raise ModelError(f"tables: {unknown_name('mechanism', name, snapshot.loaded_names)}")
        self._snapshot, self._tables = snapshot, tables
        self._interfaces: dict[str, _Interface] = {}
        self._instances: dict[str, list[Instance]] = {}
        self._bindings: dict[Instance, dict[str, dict[int, Binding]]] = {}
        for instance in (instance for instance in snapshot.values if instance.owner != GLOBAL):
            self._instances.setdefault(instance.mechanism, []).append(instance)
        for address, binding in snapshot.bindings.items():
            self._bindings.setdefault(address.instance, {}).setdefault(address.name, {})[address.segment] = binding
        self.get_targets = functools.cache(self._resolve_targets)

    def get_source(self, instance: Instance) -> Source:
        return self._get_interface(instance).source

    def get_parameters(self, instance: Instance) -> dict[str, Floats]:
        """Return the values of the RANGE parameters, by NEURON's names."""
        names = self._get_interface(instance).parameter_names
        return {name: values for name, values in self._snapshot.values[instance].items() if name in names}

    def get_remote_sites(self, instance: Instance) -> set[Site]:
        """Return the nodes, other than its own, that a point process reads through pointers."""
        sites = (self._locate(x[0]) for x in self._get_bindings(instance).values() if not isinstance(x[0], Play))
        return set(sites) - {self._snapshot.points[instance.owner].site}

    def check_external_writes(self) -> None:
        """Raise if NEURON writes to a variable of a translated mechanism in a way that the copy does not."""
        plays = {x: play for x, play in self._snapshot.bindings.items() if isinstance(play, Play)}
        interfaces = {x: self._interfaces.get(x.instance.mechanism) for x in plays}
        ignored = [x for x, interface in interfaces.items() if interface and not self._is_input(interface, x.name)]
        applied_plays = {plays[address] for address in plays.keys() - ignored}
        for address in (address for address in ignored if plays[address] not in applied_plays):
            reason = "a Vector is played into it, and its mechanism assigns it too"
            raise make_copy_error(self._snapshot.describe_address(address), reason)
        for address in self._snapshot.overwritten:
            interface = self._interfaces.get(address.instance.mechanism)
            if interface and address.name in interface.parameter_names and self._is_input(interface, address.name):
                raise make_copy_error(
                    self._snapshot.describe_address(address),
                    "finitialize overwrites it, as target_var or a pointer does, and its source is no potential",
                )

    def build(self, instance: Instance, numbers: Mapping[str, Number]) -> ImportedMechanism:
        """Return the mechanism of `instance` with the RANGE parameters `numbers`."""
        interface, targets = self._get_interface(instance), self.get_targets(instance)
        global_values = self._snapshot.values[Instance(GLOBAL, instance.mechanism)]
        names, bound_names = interface.parameter_names, dict(targets)
        numbers = {**{name: float(x[0]) for name, x in global_values.items() if name in names}, **numbers}
        values = {names.get(name, name): x for name, x in numbers.items() if name not in bound_names}
        templates = interface.templates.setdefault(targets, [])
        try:
            matches = (
                x
                for constants, x in templates
                if all(isinstance(values[n], float) and values[n] == y for n, y in constants.items())
            )
            if not (template := next(matches, None)):
                templates.append(self._translate(instance, targets, values))
                template = templates[-1][1]
            return template._replace({name: x for name, x in values.items() if name in template.parameters})
        except (FormatError, ModelError) as error:
            raise make_copy_error(self._snapshot.describe_instance(instance), error) from None

    def _parse(self, instance: Instance) -> Source:
        data = self._snapshot.mechanisms[instance.mechanism]
        if not data.code:
            reason = "it has no NMODL source; KSChan and mechanisms written in hoc, Python or C are not supported"
            raise make_copy_error(self._snapshot.describe_instance(instance), reason)
        try:
            return parse_file(Path(data.file_name), self._snapshot.values[instance._replace(owner=GLOBAL)], data.code)
        except FormatError as error:
            raise make_copy_error(self._snapshot.describe_instance(instance), error) from None

    def _get_interface(self, instance: Instance) -> _Interface:
        if instance.mechanism not in self._interfaces:
            source = self._parse(instance)
            try:
                variables = Variables(source, {}, ())
            except FormatError as error:
                raise make_copy_error(self._snapshot.describe_instance(instance), error) from None
            names = {
                f"{name}[{index}]" if len(variable.slots) > 1 else name: slot.value.name
                for name, variable in variables.named.items()
                for index, slot in enumerate(variable.slots)
                if slot.value.name in variables.parameters and name not in _GEOMETRY_NAMES
            }
            self._interfaces[instance.mechanism] = _Interface(source, names, source.written_by(source.phases))
        return self._interfaces[instance.mechanism]

    def _is_input(self, interface: _Interface, name: str) -> bool:
        declaration = interface.source.declarations.get(base_name := name.partition("[")[0])
        return base_name not in interface.written_names and not (declaration and declaration.kind == "STATE")

    def _get_bindings(self, instance: Instance) -> dict[str, dict[int, Binding]]:
        """A variable that the file assigns may hold a marked number only as a copy of another."""
        interface = self._get_interface(instance)
        return {name: x for name, x in self._bindings.get(instance, {}).items() if self._is_input(interface, name)}

    def _resolve_targets(self, instance: Instance) -> Targets:
        targets = {}
        for holder in (instance, instance._replace(owner=GLOBAL)):
            for name, bindings in self._get_bindings(holder).items():
                addresses = [Address(holder, name, index) for index in range(self._count_segments(holder))]
                resolved = {self._resolve_target(x, bindings.get(x.segment)) for x in addresses}
                if len(resolved) > 1 or "[" in name:
                    reason = "a play or a pointer must be the same in all segments of a section, and not in an array"
                    raise make_copy_error(self._snapshot.describe_address(addresses[0]), reason)
                targets[name] = resolved.pop() or ""
        return tuple(sorted(targets.items()))

    def _count_segments(self, instance: Instance) -> int:
        is_single = instance.owner == GLOBAL or self._snapshot.is_point(instance)
        return 1 if is_single else len(self._snapshot.sections[instance.owner].areas)

    def _locate(self, target: Site | Address) -> Site:
        if isinstance(target, Site):
            return target
        if self._snapshot.is_point(target.instance):
            return self._snapshot.points[target.instance.owner].site
        return Site(target.instance.owner, (target.segment + 0.5) / self._count_segments(target.instance))

    def _resolve_target(self, address: Address, binding: Binding | None) -> str | PlayedTarget | None:
        if binding is None:
            return None
        snapshot = self._snapshot
        if isinstance(binding, Play):
            return PlayedTarget(binding, float(snapshot.values[address.instance][address.name][address.segment]))
        subject = f"the pointer {snapshot.describe_address(address)}"
        if isinstance(binding, Address) and (binding.instance.owner == GLOBAL or snapshot.is_point(binding.instance)):
            raise make_copy_error(subject, f"it reads {snapshot.describe_address(binding)}, which is not in a segment")
        is_local = self._locate(binding) == self._locate(address)
        if not (is_local or snapshot.is_point(address.instance)):
            section = snapshot.sections[self._locate(binding).section].name
            raise make_copy_error(subject, f"it reads another segment, of {section}, which only a point process can")
        if isinstance(binding, Site):
            return "v" if is_local else V_PRE
        owner = binding.instance.mechanism
        name = make_unique_name(binding.name.replace("[", "_").removesuffix("]"))
        return f"{make_unique_name(owner)}.{name}{'' if is_local else PRE_SUFFIX}"

    def _translate(
        self, instance: Instance, targets: Targets, values: Mapping[str, Number]
    ) -> tuple[dict[str, float], ImportedMechanism]:
        """Return the parameters that became constants, and a mechanism whose parameters are all floats."""
        interface, tables = self._get_interface(instance), self._tables.get(instance.mechanism)
        source = self._parse(instance) if targets else interface.source
        for name in (name for name, block in source.named.items() if block.kind == "FUNCTION_TABLE" and not tables):
            if any(name in block.calls for block in (*source.phases, *source.named.values())):
                raise ModelError(
                    f"NEURON hides FUNCTION_TABLE data; give tables={{{source.name!r}: {{{name!r}: (x, y)}}}}"
                )
        source.exposed = {name: "GLOBAL" for name, _ in targets} | source.exposed
        bind_pointers(source, {name: target if isinstance(target, str) else TIME.name for name, target in targets})
        first_values = {name: float(numbers_in(x).flat[0]) for name, x in values.items() if name not in _GEOMETRY_NAMES}
        assigned_names = {x for name, x in interface.parameter_names.items() if _get_kind(source, name) == "ASSIGNED"}
        given = {name: x for name, x in first_values.items() if x or name not in assigned_names}
        try:
            mechanism, variables = translate_source(source, make_unique_name(source.name), given, tables, _SEED)
        except FormatError as error:
            problem, is_unbound, _ = str(error).partition(" is not bound;")
            raise (ModelError(f"{problem} points to no variable of the copy") if is_unbound else error) from None
        constants = {name: x for name, x in first_values.items() if name in variables.numbers}
        for name in (name for name in constants if not isinstance(values[name], float)):
            raise ModelError(f"{name} decides a loop or an index, and differs between segments or cells")
        self._check_hidden_variables(interface, mechanism)
        self._check_sharing(instance.mechanism, variables)
        definitions: dict[str, Formula] = {}
        for own_name, name in variables.pointers.items():
            if isinstance(target := dict(targets).get(name), PlayedTarget):
                definitions |= write_play_formulas(own_name, *target)
        return constants, mechanism._with(define={**mechanism.define, **definitions}) if definitions else mechanism

    def _check_hidden_variables(self, interface: _Interface, mechanism: ImportedMechanism) -> None:
        source = interface.source
        for name in source.written_by(list(source.named.values())) - interface.written_names - source.exposed.keys():
            if interface.parameter_names.get(name) in mechanism.parameters and _get_kind(source, name) == "ASSIGNED":
                raise ModelError(f"only a call from hoc sets {name}, and NEURON hides its value; declare it RANGE")

    def _check_sharing(self, mechanism_name: str, variables: Variables) -> None:
        """Raise if an instance reads a value that another instance left in a shared variable."""
        instances = self._instances[mechanism_name]
        if not variables.sharing.stale_reads or sum(map(self._count_segments, instances)) == 1:
            return
        names = {TEMPERATURE.name, DT.name, TIME.name, *variables.parameters} - self._find_varying_parameters(instances)
        if read := find_shared_read(
            variables, validate_tables(variables.source, self._tables.get(mechanism_name)), names
        ):
            raise read[1].error(
                f"{read[0]} is read here before this block assigns it. NEURON shares it among all instances, "
                "so each reads the value of another; declare it RANGE"
            )

    def _find_varying_parameters(self, instances: Sequence[Instance]) -> set[str]:
        snapshot, names = self._snapshot, self._get_interface(instances[0]).parameter_names
        arrays = {
            names[name]: [snapshot.values[x][name] for x in instances] for name in self.get_parameters(instances[0])
        }
        sections = [snapshot.points[x.owner].site.section if snapshot.is_point(x) else x.owner for x in instances]
        arrays["diam"] = [snapshot.values[Instance(index, CABLE)]["diam"] for index in sections]
        arrays["area"] = [snapshot.sections[index].areas for index in sections]
        return {name for name, parts in arrays.items() if np.ptp(np.concatenate(parts))}


def _get_kind(source: Source, name: str) -> str:
    return source.declarations[name.partition("[")[0]].kind
