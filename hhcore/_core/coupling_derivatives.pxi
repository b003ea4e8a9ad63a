# The tangents and the adjoints of the collective operations.
#
# Each operation is linear in the states and in the parameters of the connections. Its tangent is therefore the kernel
# of the operation applied to each in turn, and its adjoint the transposes of those. The matrix of the gap junctions is
# symmetric. Every kernel here adds to its results.

from libc cimport math
from libc.string cimport memset

from .network cimport CircuitWork, Network, Population, get_batch_offset
from .records cimport Action, ConnectionGroup, GapCircuit, GradedColumns, GradedProjection, Resistor, Span
from .vector cimport Index

# from circuit_core.pxi: solve_core
# from coupling.pxi: sum_conductances
# from gap_junctions.pxi: add_gap_currents, eliminate_currents, factor_circuit, get_conductances
# from gap_junctions.pxi: substitute_eliminated_nodes
# from network_derivatives.pxi: NetworkPass

cdef const double CORE_SCALE = 0.01  # mV; the size to which a right side is scaled, which makes the tolerance relative
cdef enum:  # the rows of an operation on gap junctions
    OUTPUT_ROW = 0
    INPUT_ROW = 1
    OPERAND_ROW = 2


cdef inline const Index* get_action_rows(const Network* network, const Population* population) noexcept nogil:
    return network.tiles[population.tiles.start].layout.operands + population.waiting_action.span.start


cdef inline double* get_derivatives(
    const NetworkPass* context, Index network_index, Index direction, Index column
) noexcept nogil:
    """Return the tangents or adjoints of the parameters from `column` on, or NULL if they are inactive."""
    cdef Index row = network_index * context.direction_count + direction
    return context.couplings.values + row * context.couplings.column_count + column if column >= 0 else NULL


cdef void differentiate_graded_synapses(const NetworkPass* context, Index direction) noexcept nogil:
    cdef const Network* network = &context.derivatives
    cdef const Population* pre
    cdef const Index* rows
    cdef double* activations = network.activations
    cdef double* changes = context.activation_derivatives
    cdef double** memory
    cdef Index index, network_index, cell, source, derivative_row, value_row

    for index in range(network.n_graded):
        pre, source = network.populations + network.graded[index].pre, context.couplings.graded[index].source
        rows = get_action_rows(network, pre) + 2  # after SHUNT and SOURCE
        derivative_row = rows[source]
        value_row = rows[source + (pre.waiting_action.span.stop - pre.waiting_action.span.start - 2) // 2]
        for network_index in range(network.arrays.network_count):
            memory = pre.member_memory + network_index * pre.layout.size
            for cell in range(pre.layout.size):
                activations[cell] = memory[cell][value_row]
                changes[cell] = 0 if context.is_backward else memory[cell][derivative_row]
            if context.is_backward:
                transpose_projection(context, index, network_index)
                for cell in range(pre.layout.size):
                    memory[cell][derivative_row] += changes[cell]
            else:
                add_projection_tangents(context, index, network_index, direction)


cdef inline void add_projection_tangents(
    const NetworkPass* context, Index index, Index network_index, Index direction
) noexcept nogil:
    cdef const Network* network = &context.derivatives
    cdef const GradedProjection* projection = network.graded + index
    cdef const Population* post = network.populations + projection.post
    cdef const Index* rows = get_action_rows(network, post)
    cdef const Index* sources = projection.sources
    cdef const double* weights = get_weights(projection, network_index)
    cdef const double* reversals = get_reversals(projection, network_index)
    cdef GradedColumns columns = context.couplings.graded[index]
    cdef const double* weight_tangents = get_derivatives(context, network_index, direction, columns.weights)
    cdef const double* reversal_tangents = get_derivatives(context, network_index, direction, columns.reversals)
    cdef double** memory = post.member_memory + network_index * post.layout.size
    cdef const ConnectionGroup* group
    cdef double total = 0, tangent = 0, source_tangent
    cdef Index group_index, cell

    for group_index in range(projection.n_connection_groups):
        group = projection.connection_groups + group_index
        if group.connections.start < group.connections.stop:
            tangent = sum_conductances(group.connections, sources, weights, context.activation_derivatives)
            if weight_tangents:
                tangent += sum_conductances(group.connections, sources, weight_tangents, network.activations)
            if reversal_tangents:
                total = sum_conductances(group.connections, sources, weights, network.activations)
        source_tangent = tangent * reversals[group_index]
        if reversal_tangents:
            source_tangent += total * reversal_tangents[group_index]
        for cell in range(group.cells.start, group.cells.stop):
            memory[cell][rows[0] + group.slot] += tangent
            memory[cell][rows[1] + group.slot] += source_tangent


cdef inline void transpose_projection(const NetworkPass* context, Index index, Index network_index) noexcept nogil:
    """Groups that share their connections sum their adjoints first."""
    cdef const Network* network = &context.derivatives
    cdef const GradedProjection* projection = network.graded + index
    cdef const Population* post = network.populations + projection.post
    cdef const Index* rows = get_action_rows(network, post)
    cdef const Index* sources = projection.sources
    cdef const double* weights = get_weights(projection, network_index)
    cdef const double* reversals = get_reversals(projection, network_index)
    cdef const double* activations = network.activations
    cdef double* activation_adjoints = context.activation_derivatives
    cdef GradedColumns columns = context.couplings.graded[index]
    cdef double* weight_adjoints = get_derivatives(context, network_index, 0, columns.weights)
    cdef double* reversal_adjoints = get_derivatives(context, network_index, 0, columns.reversals)
    cdef double** memory = post.member_memory + network_index * post.layout.size
    cdef const ConnectionGroup* group
    cdef Span connections = Span(0, 0)
    cdef double total = 0, adjoint = 0, source_adjoint
    cdef Index group_index, cell, k

    for group_index in range(projection.n_connection_groups):
        group, source_adjoint = projection.connection_groups + group_index, 0
        if group.connections.start < group.connections.stop:
            connections, adjoint = group.connections, 0
            if reversal_adjoints:
                total = sum_conductances(connections, sources, weights, activations)
        for cell in range(group.cells.start, group.cells.stop):
            adjoint += memory[cell][rows[0] + group.slot]
            source_adjoint += memory[cell][rows[1] + group.slot]
        adjoint += source_adjoint * reversals[group_index]
        if reversal_adjoints:
            reversal_adjoints[group_index] += source_adjoint * total
        if group_index + 1 < projection.n_connection_groups and group[1].connections.start == group[1].connections.stop:
            continue
        if weight_adjoints:
            for k in range(connections.start, connections.stop):
                activation_adjoints[sources[k]] += weights[k] * adjoint
                weight_adjoints[k] += activations[sources[k]] * adjoint
        else:
            for k in range(connections.start, connections.stop):
                activation_adjoints[sources[k]] += weights[k] * adjoint


cdef inline const double* get_weights(const GradedProjection* projection, Index network_index) noexcept nogil:
    return projection.weights + get_batch_offset(network_index, projection.n_sources, projection.n_weights)


cdef inline const double* get_reversals(const GradedProjection* projection, Index network_index) noexcept nogil:
    cdef Index width = projection.n_connection_groups
    return projection.reversals + get_batch_offset(network_index, width, projection.n_reversals)


cdef void solve_graph_rows(const NetworkPass* context, const Action* action) noexcept nogil:
    """Perform a `GraphSolution`, or the tangent or the adjoint of a `GraphCorrection`."""
    cdef const Network* network = &context.derivatives
    cdef const GapCircuit* circuit = &network.circuit
    cdef bint is_primal = action.index < 0, is_transposed = context.is_backward and not is_primal
    cdef Index network_index, column = -1 if is_primal else context.couplings.conductances
    cdef double* derivatives
    cdef const CircuitWork* work

    for network_index in range(network.arrays.network_count):
        work = network.circuit_work + network_index
        derivatives = get_derivatives(context, network_index, action.index, column)
        if is_primal and action.span.stop - action.span.start > OPERAND_ROW:
            transfer_nodes(network, network_index, OPERAND_ROW, work.ground, False)
            factor_circuit(work)
        transfer_nodes(network, network_index, OUTPUT_ROW if is_transposed else INPUT_ROW, work.current, False)
        if derivatives and not is_transposed:
            transfer_nodes(network, network_index, OPERAND_ROW, work.product, False)
            add_gap_currents(circuit, derivatives, work.product, work.current)
        eliminate_currents(work, Span(0, circuit.n_eliminations))
        solve_scaled_core(circuit, work)
        substitute_eliminated_nodes(work, Span(0, circuit.n_eliminations))
        transfer_nodes(network, network_index, INPUT_ROW if is_transposed else OUTPUT_ROW, work.v, True)
        if derivatives and is_transposed:
            transfer_nodes(network, network_index, OPERAND_ROW, work.product, False)
            add_conductance_adjoints(circuit, work.v, work.product, derivatives)


cdef void differentiate_gap_currents(const NetworkPass* context, Index direction) noexcept nogil:
    cdef const Network* network = &context.derivatives
    cdef const GapCircuit* circuit = &network.circuit
    cdef double* derivatives
    cdef const CircuitWork* work
    cdef Index network_index

    for network_index in range(network.arrays.network_count):
        work = network.circuit_work + network_index
        memset(work.current, 0, circuit.node_count * sizeof(double))
        transfer_nodes(network, network_index, OUTPUT_ROW if context.is_backward else INPUT_ROW, work.v, False)
        add_gap_currents(circuit, get_conductances(circuit, network_index), work.v, work.current)
        derivatives = get_derivatives(context, network_index, direction, context.couplings.conductances)
        if derivatives:
            transfer_nodes(network, network_index, OPERAND_ROW, work.product, False)
            if context.is_backward:
                add_conductance_adjoints(circuit, work.v, work.product, derivatives)
            else:
                add_gap_currents(circuit, derivatives, work.product, work.current)
        transfer_nodes(network, network_index, INPUT_ROW if context.is_backward else OUTPUT_ROW, work.current, True)


cdef void add_conductance_adjoints(
    const GapCircuit* circuit, const double* current_adjoints, const double* v, double* adjoints
) noexcept nogil:
    cdef Resistor gap
    cdef Index index
    for index in range(circuit.gap_count):
        gap = circuit.resistors[index]
        adjoints[index] += (current_adjoints[gap.second] - current_adjoints[gap.first]) * (v[gap.first] - v[gap.second])


cdef void solve_scaled_core(const GapCircuit* circuit, const CircuitWork* work) noexcept nogil:
    """As `solve_core` from zero, for a right side of any size.

    A last Jacobi step gives a clamped node its relative accuracy, although its adjoint is far below the tolerance.
    """
    cdef double scale = 0
    cdef Index index, node
    for index in range(circuit.n_core_nodes):
        node = circuit.core_nodes[index]
        scale = max(scale, math.fabs(work.current[node] * work.inverse[node]))
    scale = scale / CORE_SCALE if scale else 1
    for index in range(circuit.n_core_nodes):
        node = circuit.core_nodes[index]
        work.v[node], work.current[node] = 0, work.current[node] / scale
    solve_core(work)
    for index in range(circuit.n_core_nodes):
        node = circuit.core_nodes[index]
        work.v[node] = scale * (work.v[node] + work.current[node] * work.inverse[node])


cdef inline void transfer_nodes(
    const Network* network, Index network_index, Index row_index, double* values, bint adds_to_tiles
) noexcept nogil:
    """Copy one of the rows of the waiting actions to `values`, in the order of the circuit, or add `values` to it."""
    cdef const Population* population
    cdef double* row
    cdef Index index, cell, slot_index, offset
    for index in range(network.n_populations):
        population = network.populations + index
        if not population.layout.n_node_slots:
            continue
        offset = get_action_rows(network, population)[row_index]
        for cell in range(network_index * population.layout.size, (network_index + 1) * population.layout.size):
            row = population.member_memory[cell] + offset
            for slot_index in range(population.layout.n_node_slots):
                if adds_to_tiles:
                    row[population.layout.node_slots[slot_index]] += values[slot_index]
                else:
                    values[slot_index] = row[population.layout.node_slots[slot_index]]
            values += population.layout.n_node_slots
