# The implicit solve for cells that are joined by gap junctions.
#
# Nodes with at most two neighbours are eliminated by series reduction, which solves any tree or ring and never
# increases the number of edges. circuit_core.pxi solves for the remaining nodes, the core, to rounding error.

from libc.string cimport memcpy, memset

from .network cimport CircuitWork, CoreSums, CoreWork, Network, Population, get_batch_offset
from .records cimport CORE_TASK_ROWS, CircuitSection, GapCircuit, NodeElimination, Resistor, Rows, Span
from .thread_pool cimport count_tasks, run_tasks
from .vector cimport LANES, Index, vec

# from circuit_core.pxi: count_slices, factor_core, solve_core

cdef enum:
    NODE_ROW_COUNT = 5
    CORE_ROW_COUNT = 7

cdef struct CircuitTask:
    const Network* network
    Index network_index
    const CircuitWork* work
    bint factors
    double weight


cdef inline Index get_circuit_work_size(const GapCircuit* circuit) noexcept nogil:
    """Return the vectors that one network needs."""
    cdef Index size = NODE_ROW_COUNT * (circuit.node_count + 1) + 2 * (circuit.edge_count + 1)
    size += count_tasks(circuit.n_core_nodes, CORE_TASK_ROWS) * <Index>(sizeof(CoreSums) // sizeof(double))
    return count_tasks(size + circuit.n_entry_edges, LANES) + CORE_ROW_COUNT * count_slices(circuit)


cdef void initialize_circuit_work(
    const GapCircuit* circuit, Index network_index, vec* memory, CircuitWork* work
) noexcept nogil:
    """`memory` holds `get_circuit_work_size` vectors of zeros."""
    cdef const double* conductances = get_conductances(circuit, network_index)
    cdef Index index, n = count_slices(circuit)
    work.circuit, work.core = circuit, CoreWork(
        memory, memory + n, memory + 2 * n, memory + 3 * n, memory + 4 * n, memory + 5 * n, memory + 6 * n,
        memory + CORE_ROW_COUNT * n, <CoreSums*>(memory + CORE_ROW_COUNT * n + circuit.slice_starts[n]),
    )
    cdef double* row = <double*>(work.core.sums + count_tasks(circuit.n_core_nodes, CORE_TASK_ROWS))
    n = circuit.node_count + 1
    work.ground, work.inverse, work.current, work.v, work.product = row, row + n, row + 2 * n, row + 3 * n, row + 4 * n
    work.edges = row + NODE_ROW_COUNT * n
    work.initial_edges = work.edges + circuit.edge_count + 1
    for index in range(circuit.n_resistors):
        work.initial_edges[circuit.resistors[index].edge] += conductances[index]
    memcpy(work.edges, work.initial_edges, circuit.edge_count * sizeof(double))


cdef inline const double* get_conductances(const GapCircuit* circuit, Index network_index) noexcept nogil:
    return circuit.conductances + get_batch_offset(network_index, circuit.n_resistors, circuit.n_conductances)


cdef void solve_circuits(const Network* network, bint factor, double weight) noexcept nogil:
    """Set V to V + `weight` (solution - V). `factor` renews the factors."""
    cdef const GapCircuit* circuit = &network.circuit
    cdef CircuitTask context = CircuitTask(network, 0, NULL, factor, weight)
    cdef Index index, task_count = circuit.n_sections - 1
    cdef Span between_sections = circuit.sections[task_count].eliminations
    for index in range(network.arrays.network_count):
        context.network_index, context.work = index, network.circuit_work + index
        if factor:
            reset_fill_edges(context.work, between_sections)
        run_tasks(context.work.pool, eliminate_section_task, &context, task_count)
        if circuit.n_core_nodes or between_sections.start < between_sections.stop:
            solve_between_sections(context.work, between_sections, factor)
        run_tasks(context.work.pool, substitute_section_task, &context, task_count)


cdef void solve_between_sections(const CircuitWork* work, Span eliminations, bint factor) noexcept nogil:
    if factor:
        factor_nodes(work, eliminations)
        factor_core(work)
    eliminate_currents(work, eliminations)
    if work.circuit.n_core_nodes:
        solve_core(work)
    substitute_eliminated_nodes(work, eliminations)


cdef void eliminate_section_task(const void* context, Index task, Index _thread) noexcept nogil:
    cdef const CircuitTask* arguments = <const CircuitTask*>context
    cdef const CircuitWork* work = arguments.work
    cdef CircuitSection section = work.circuit.sections[task]
    gather_nodes(arguments.network, arguments.network_index, section.nodes, work, arguments.factors)
    if arguments.factors:
        reset_fill_edges(work, section.eliminations)
        factor_nodes(work, section.eliminations)
    eliminate_currents(work, section.eliminations)


cdef void substitute_section_task(const void* context, Index task, Index _thread) noexcept nogil:
    cdef const CircuitTask* arguments = <const CircuitTask*>context
    cdef CircuitSection section = arguments.work.circuit.sections[task]
    substitute_eliminated_nodes(arguments.work, section.eliminations)
    scatter_nodes(arguments.network, arguments.network_index, section.nodes, arguments.work.v, arguments.weight)


cdef void factor_circuit(const CircuitWork* work) noexcept nogil:
    cdef Span eliminations = Span(0, work.circuit.n_eliminations)
    reset_fill_edges(work, eliminations)
    factor_nodes(work, eliminations)
    factor_core(work)


cdef inline void reset_fill_edges(const CircuitWork* work, Span eliminations) noexcept nogil:
    cdef Index index, edge
    for index in range(eliminations.start, eliminations.stop):
        edge = work.circuit.eliminations[index].fill_edge
        if edge != work.circuit.edge_count:
            work.edges[edge] = work.initial_edges[edge]


cdef inline void factor_nodes(const CircuitWork* work, Span eliminations) noexcept nogil:
    """The dummy entries are never written, since all threads read them."""
    cdef NodeElimination elimination
    cdef double first, second, ground, inverse
    cdef Index index, dummy = work.circuit.node_count
    for index in range(eliminations.start, eliminations.stop):
        elimination = work.circuit.eliminations[index]
        first, second = work.edges[elimination.first_edge], work.edges[elimination.second_edge]
        ground = work.ground[elimination.node]
        work.inverse[elimination.node] = inverse = 1 / (ground + first + second)
        if elimination.first != dummy:
            work.ground[elimination.first] += first * inverse * ground
        if elimination.second != dummy:
            work.ground[elimination.second] += second * inverse * ground
            work.edges[elimination.fill_edge] += first * inverse * second


cdef inline void eliminate_currents(const CircuitWork* work, Span eliminations) noexcept nogil:
    cdef NodeElimination elimination
    cdef double term
    cdef Index index, dummy = work.circuit.node_count
    for index in range(eliminations.start, eliminations.stop):
        elimination = work.circuit.eliminations[index]
        term = work.current[elimination.node] * work.inverse[elimination.node]
        if elimination.first != dummy:
            work.current[elimination.first] += term * work.edges[elimination.first_edge]
        if elimination.second != dummy:
            work.current[elimination.second] += term * work.edges[elimination.second_edge]


cdef inline void substitute_eliminated_nodes(const CircuitWork* work, Span eliminations) noexcept nogil:
    cdef NodeElimination elimination
    cdef double term
    cdef Index index
    for index in reversed(range(eliminations.start, eliminations.stop)):
        elimination = work.circuit.eliminations[index]
        term = work.edges[elimination.first_edge] * work.v[elimination.first]
        term += work.edges[elimination.second_edge] * work.v[elimination.second]
        work.v[elimination.node] = (work.current[elimination.node] + term) * work.inverse[elimination.node]


cdef void sum_gap_currents(const Network* network) noexcept nogil:
    """Assign them to the target of each waiting action."""
    cdef const GapCircuit* circuit = &network.circuit
    cdef const CircuitWork* work
    cdef const Population* population
    cdef double** addresses
    cdef Index network_index, index, node
    for network_index in range(network.arrays.network_count):
        work = network.circuit_work + network_index
        memset(work.current, 0, circuit.node_count * sizeof(double))
        add_gap_currents(circuit, get_conductances(circuit, network_index), work.v, work.current)
        addresses = network.node_addresses + network_index * circuit.node_count
        for index in range(network.n_populations):
            population = network.populations + index
            for node in range(population.nodes.start, population.nodes.stop if population.waiting_action else 0):
                addresses[node][population.waiting_action.target] = work.current[node]


cdef void add_gap_currents(
    const GapCircuit* circuit, const double* conductances, const double* v, double* currents
) noexcept nogil:
    cdef Resistor gap
    cdef double current
    cdef Index index
    for index in range(circuit.gap_count):
        gap = circuit.resistors[index]
        current = conductances[index] * (v[gap.first] - v[gap.second])
        currents[gap.first] -= current
        currents[gap.second] += current


cdef inline void gather_nodes(
    const Network* network, Index network_index, Span section_nodes, const CircuitWork* work, bint factor
) noexcept nogil:
    cdef double** addresses = network.node_addresses + network_index * network.circuit.node_count
    cdef Rows* rows
    cdef Span nodes
    cdef Index index, node, right, capacity, diagonal
    for index in range(network.n_populations):
        nodes = network.populations[index].nodes
        nodes = Span(max(nodes.start, section_nodes.start), min(nodes.stop, section_nodes.stop))
        if nodes.start >= nodes.stop:
            continue
        rows = &network.tiles[network.populations[index].tiles.start].rows
        right, capacity, diagonal = rows.right - rows.v, rows.capacity - rows.v, rows.diagonal - rows.v
        for node in range(nodes.start, nodes.stop):
            work.v[node] = addresses[node][0]
            work.current[node] = addresses[node][right] + addresses[node][capacity] * addresses[node][0]
            if factor:
                work.ground[node] = addresses[node][diagonal]


cdef inline void scatter_nodes(
    const Network* network, Index network_index, Span nodes, const double* values, double weight
) noexcept nogil:
    """Move V by `weight` of the way to `values`."""
    cdef double** addresses = network.node_addresses + network_index * network.circuit.node_count
    cdef double* v
    cdef Index node
    for node in range(nodes.start, nodes.stop):
        v = addresses[node]
        v[0] = values[node] if weight == 1 else v[0] + weight * (values[node] - v[0])
