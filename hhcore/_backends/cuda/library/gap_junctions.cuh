// The operations `GraphSolve` and `SumGapCurrents`, with a block for each network.
//
// The eliminations of one round are independent. Each collects what earlier rounds left for its node and its edges, so
// every sum has one thread and a fixed order. Conjugate gradients solve the core.

constexpr double CORE_TOLERANCE = 1e-13;  // mV
constexpr double CORE_SCALE = 0.01;  // mV; the size to which a right side is scaled, if the tolerance must be relative

template <class Visit> INLINE void visit_in_parallel(Index start, Index stop, Visit visit) {
    for (Index index = start + threadIdx.x; index < stop; index += blockDim.x) visit(index);
    __syncthreads();
}

template <class Visit> INLINE void visit_list(const Lists& lists, Index key, Visit visit) {
    for (Index k = lists.starts[key]; k < lists.starts[key + 1]; k++) visit(lists.items[k]);
}

// Return the sum of `x` over the block, whose size is a power of two.
INLINE double sum_over_block(double x) {
    __shared__ double sums[1024];
    sums[threadIdx.x] = x;
    for (int width = blockDim.x / 2; __syncthreads(), width; width /= 2)
        if (threadIdx.x < width) sums[threadIdx.x] += sums[threadIdx.x + width];
    x = sums[0];
    __syncthreads();
    return x;
}

// Each work array ends with a dummy entry of zero, to which a missing neighbour or edge refers.
struct CircuitSolver {
    const Circuit& circuit;
    double *ground, *inverse, *current, *v, *direction, *product, *edges;

    INLINE CircuitSolver(const Circuit& circuit) : circuit(circuit) {
        const Index length = circuit.node_count + 1;
        ground = circuit.work + blockIdx.x * circuit.work_size, inverse = ground + length, current = inverse + length;
        v = current + length, direction = v + length, product = direction + length, edges = product + length;
    }

    // `visit` gets a population, the index of a node, and a function from an offset to a field of that node.
    template <class Visit> INLINE void visit_nodes(Visit visit) const {
        for (Index index = 0; index < circuit.population_count; index++) {
            const JoinedPopulation& population = circuit.populations[index];
            visit_in_parallel(0, population.size * population.node_count, [&](Index k) {
                const Index member = blockIdx.x * population.size + k / population.node_count;
                const Index slot = population.slots[k % population.node_count];
                const auto get = [&](Index field) -> double& {
                    return get_value(population.view, member, slot + field);
                };
                visit(population, population.first_node + k, get);
            });
        }
    }

    INLINE double collect_edge(Index edge) const {
        if (edge == circuit.edge_count) return 0;
        double sum = circuit.edge_conductances[blockIdx.x * circuit.edge_stride + edge];
        visit_list(circuit.fills, edge, [&](Index index) {
            const NodeElimination& earlier = circuit.eliminations[index];
            sum += edges[earlier.first_edge] * inverse[earlier.node] * edges[earlier.second_edge];
        });
        return edges[edge] = sum;
    }

    INLINE void collect_node(Index node) const {
        visit_list(circuit.eliminated_neighbours, node, [&](Index index) {
            const NodeElimination& earlier = circuit.eliminations[index];
            const double factor =
                edges[earlier.first == node ? earlier.first_edge : earlier.second_edge] * inverse[earlier.node];
            ground[node] += factor * ground[earlier.node], current[node] += factor * current[earlier.node];
        });
    }

    template <class Visit> INLINE void visit_core(Visit visit) const {
        visit_in_parallel(0, circuit.core_node_count, [&](Index index) { visit(circuit.core_nodes[index]); });
    }

    // Return the current (nA) that leaves `node` at the potentials `x`.
    INLINE double multiply_core_row(Index node, const double* x) const {
        double sum = ground[node] * x[node];
        visit_list(circuit.core_neighbours, node, [&](Index index) {
            const Resistor& edge = circuit.core_edges[index];
            sum += edges[edge.edge] * (x[node] - x[edge.first + edge.second - node]);
        });
        return sum;
    }

    INLINE const double* get_conductances() const {
        return circuit.conductances + blockIdx.x * circuit.conductance_stride;
    }

    // Return the current (nA) that enters `node` through gap junctions of `conductances`, at the potentials `x`.
    INLINE double sum_gaps(Index node, const double* conductances, const double* x) const {
        double sum = 0;
        visit_list(circuit.gaps, node, [&](Index index) {
            const Resistor& gap = circuit.resistors[index];
            sum += conductances[index] * (x[gap.first + gap.second - node] - x[node]);
        });
        return sum;
    }

    INLINE void collect_core() const {
        visit_in_parallel(0, circuit.core_edge_count,
                          [&](Index index) { collect_edge(circuit.core_edges[index].edge); });
        visit_core([&](Index node) {
            collect_node(node);
            double diagonal = ground[node];
            visit_list(circuit.core_neighbours, node, [&](Index k) { diagonal += edges[circuit.core_edges[k].edge]; });
            inverse[node] = 1 / diagonal, product[node] = multiply_core_row(node, v);
        });
    }

    // Start from `v`, with a diagonal preconditioner. Leave NaN if the iteration does not converge.
    INLINE void solve_core() const {
        double alpha = 1, previous_norm = 0;
        for (Index iteration = 0; iteration < 100 + 10 * circuit.core_node_count; iteration++) {
            double norm = 0, curvature = 0;
            bool is_changing = false;
            visit_core([&](Index node) {
                const double change = (current[node] -= alpha * product[node]) * inverse[node];
                norm += change * current[node], is_changing |= fabs(change) > CORE_TOLERANCE;
            });
            if (!(fabs(norm = sum_over_block(norm)) < INFINITE)) break;
            if (!__syncthreads_or(is_changing)) return;
            visit_core([&](Index node) {
                direction[node] =
                    current[node] * inverse[node] + (iteration ? norm / previous_norm * direction[node] : 0);
            });
            visit_core([&](Index node) {
                curvature += direction[node] * (product[node] = multiply_core_row(node, direction));
            });
            alpha = norm / sum_over_block(curvature), previous_norm = norm;
            visit_core([&](Index node) { v[node] += alpha * direction[node]; });
        }
        visit_core([&](Index node) { v[node] = NOT_A_NUMBER; });
    }

    // Start from zero, with a right side of any size. A last Jacobi step gives a clamped node its relative accuracy.
    INLINE void solve_scaled_core() const {
        double size = 0;
        visit_core([&](Index node) { size += fabs(current[node] * inverse[node]); });
        size = sum_over_block(size) / circuit.core_node_count / CORE_SCALE;
        const double scale = size ? size : 1;
        visit_core([&](Index node) { current[node] /= scale; });
        solve_core();
        visit_core([&](Index node) { v[node] = scale * (v[node] + current[node] * inverse[node]); });
    }

    template <bool is_scaled> INLINE void solve() const {
        for (Index round = 0; round < circuit.round_count; round++)
            visit_in_parallel(circuit.round_starts[round], circuit.round_starts[round + 1], [&](Index index) {
                const NodeElimination& next = circuit.eliminations[index];
                collect_node(next.node);
                inverse[next.node] =
                    1 / (ground[next.node] + collect_edge(next.first_edge) + collect_edge(next.second_edge));
            });
        if (circuit.core_node_count) collect_core(), is_scaled ? solve_scaled_core() : solve_core();
        for (Index round = circuit.round_count - 1; round >= 0; round--)
            visit_in_parallel(circuit.round_starts[round], circuit.round_starts[round + 1], [&](Index index) {
                const NodeElimination& next = circuit.eliminations[index];
                const double inflow = edges[next.first_edge] * v[next.first] + edges[next.second_edge] * v[next.second];
                v[next.node] = (current[next.node] + inflow) * inverse[next.node];
            });
    }
};

extern "C" __global__ void __launch_bounds__(1024) solve_circuits(const __grid_constant__ Circuit circuit) {
    if (circuit.header->start + circuit.step >= circuit.header->stop) return;
    const CircuitSolver solver(circuit);
    solver.visit_nodes([&](const JoinedPopulation& population, Index node, auto get) {
        solver.v[node] = get(0), solver.ground[node] = get(population.diagonal);
        solver.current[node] = get(population.right);
    });
    solver.solve<false>();
    solver.visit_nodes(
        [&](const JoinedPopulation& population, Index node, auto get) { get(population.result) = solver.v[node]; });
}

// It uses the potentials of the last solve. A population without the field `gap_current` has 0 for its offset.
extern "C" __global__ void __launch_bounds__(1024) sum_gap_currents(const __grid_constant__ Circuit circuit) {
    if (circuit.header->start + circuit.step >= circuit.header->stop) return;
    const CircuitSolver solver(circuit);
    solver.visit_nodes([&](const JoinedPopulation& population, Index node, auto get) {
        if (population.gap_current)
            get(population.gap_current) = solver.sum_gaps(node, solver.get_conductances(), solver.v);
    });
}
