// The tangents and the adjoints of the collective operations. Every kernel here adds to its results, unless it says so.

INLINE double& get_element(const Vector& vector, Index network, Index index) {
    return vector.values[network * vector.network_stride + index];
}

// For each row, the sum over its entries of one or two products of vectors. `width` adjacent threads share a row.
extern "C" __global__ void contract_vectors(const __grid_constant__ Contraction task) {
    if (task.header->start + task.step >= task.header->stop) return;
    const Index item = get_global_thread() / task.width, lane = threadIdx.x % task.width;
    const Index network = item / task.row_count, row = item % task.row_count;
    double sum = 0;
    if (network < task.network_count)
        for (Index k = task.starts[row] + lane; k < task.starts[row + 1]; k += task.width)
            for (int term = 0; term < task.term_count; term++) {
                const double left = get_element(task.factors[2 * term], network, task.left_indices[k]);
                sum = fma(left, get_element(task.factors[2 * term + 1], network, task.right_indices[k]), sum);
            }
    sum = sum_over_lanes(sum, task.width);
    if (lane || network >= task.network_count) return;
    double& result = get_element(task.result, network, task.rows[row]);
    result = task.assigns ? sum : result + sum;
}

// From the field `right` to the field `result`: a solve, or else the currents through the gap junctions. `tangents`
// adds the term for the conductances, and `adjoints` receives its transpose. Both read the potentials `operand`.
extern "C" __global__ void __launch_bounds__(1024)
    differentiate_circuits(const __grid_constant__ CircuitDerivative task) {
    const Circuit& circuit = task.circuit;
    if (circuit.header->start + circuit.step >= circuit.header->stop) return;
    const CircuitSolver solver(circuit);
    const auto load_operand = [&] {
        solver.visit_nodes([&](const JoinedPopulation& population, Index node, auto get) {
            solver.product[node] = get(population.operand);
        });
    };
    solver.visit_nodes([&](const JoinedPopulation& population, Index node, auto get) {
        solver.current[node] = task.is_solve ? get(population.right) : 0;
        solver.v[node] = task.is_solve ? 0 : get(population.right), solver.ground[node] = get(population.diagonal);
    });
    if (task.tangents.values) load_operand();
    visit_in_parallel(0, circuit.node_count, [&](Index node) {
        if (task.tangents.values)
            solver.current[node] += solver.sum_gaps(node, &get_element(task.tangents, blockIdx.x, 0), solver.product);
        if (!task.is_solve) solver.current[node] += solver.sum_gaps(node, solver.get_conductances(), solver.v);
    });
    if (task.is_solve) solver.solve<true>();
    solver.visit_nodes([&](const JoinedPopulation& population, Index node, auto get) {
        get(population.result) += task.is_solve ? solver.v[node] : solver.current[node];
    });
    if (!task.adjoints.values) return;
    load_operand();
    visit_in_parallel(0, task.gap_count, [&](Index index) {
        const Resistor& gap = circuit.resistors[index];
        const double drop = solver.product[gap.first] - solver.product[gap.second];
        get_element(task.adjoints, blockIdx.x, index) += (solver.v[gap.second] - solver.v[gap.first]) * drop;
    });
}
