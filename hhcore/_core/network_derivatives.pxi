# The derivatives of a network without spike-driven projections or sources. Each tile has a `DerivativePass`, and their
# derivative steps stop at each collective operation, as their ordinary steps do.

from .buffers cimport get_buffer_pointer
from .network cimport Network, Population
from .records cimport Action, ActionKind, CouplingDerivatives, Span, bind_coupling_derivatives
from .tile cimport Tile
from .vector cimport Index

# from actions.pxi: run_actions
# from coupling.pxi: resume_populations, take_coupled_steps
# from coupling_derivatives.pxi: differentiate_gap_currents, differentiate_graded_synapses, solve_graph_rows
# from derivative_pass.pxi: DerivativePass, PassGroup, allocate_tapes, bind_pass, check_pass_steps, differentiate_steps
# from derivative_pass.pxi: take_whole_steps
# from network.pxi: enqueue_new_spikes, move_tile_spikes
# from network_stepper.pxi: NetworkStepper

cdef struct NetworkPass:
    Network primal  # a copy, whose `run` ends wherever the states must be at a whole step
    Network derivatives  # the same, with the tiles that have the programs of the derivative step
    CouplingDerivatives couplings
    Index direction_count
    bint is_backward
    double* activation_derivatives  # scratch, as `Network.activations`


cdef class NetworkDerivativeStepper:
    """Takes the steps of a `NetworkStepper` between its `start_run` and its `finish_run`, with their derivatives.

    `plans` and `loss_rows` have an item for each population.
    """

    cdef NetworkStepper stepper
    cdef NetworkPass context
    cdef PassGroup group

    def __cinit__(self, NetworkStepper stepper not None, plans, loss_rows, couplings):
        cdef Network* network = &stepper.network
        cdef NetworkPass* context = &self.context
        cdef DerivativePass* tile_pass
        cdef const Index* rows
        cdef Index index, tile
        self.stepper, context.primal, context.derivatives = stepper, network[0], network[0]
        bind_coupling_derivatives(&context.couplings, couplings, stepper.retained)
        context.derivatives.tiles = <Tile**>stepper.allocate(network.n_tiles * sizeof(Tile*))
        context.activation_derivatives = <double*>stepper.allocate(network.arrays.cell_count * sizeof(double))
        self.group = PassGroup(NULL, network.n_tiles, context)
        self.group.passes = <DerivativePass*>stepper.allocate(network.n_tiles * sizeof(DerivativePass))
        for index in range(network.n_populations):
            rows = <const Index*>get_buffer_pointer(stepper.retained, loss_rows[index], sizeof(Index), NULL)
            for tile in range(network.populations[index].tiles.start, network.populations[index].tiles.stop):
                tile_pass = self.group.passes + tile
                bind_pass(tile_pass, stepper, network.tiles[tile], plans[index], network.run)
                tile_pass.loss_rows = rows
                context.derivatives.tiles[tile] = &tile_pass.derivative_tile
        context.direction_count, context.is_backward = couplings.values.shape[1], self.group.passes.plan.is_backward
        if context.is_backward:
            allocate_tapes(self.group, stepper)

    def advance(self, Index first_step, Index stop_step):
        """As `DerivativeStepper.advance`. The spikes of each cell stay in order with their readouts."""
        cdef Network* network = &self.stepper.network
        cdef Index index, first
        check_pass_steps(network.run, first_step, stop_step)
        with nogil:
            differentiate_steps(self.group, Span(first_step, stop_step))
            for index in range(network.n_populations):
                first = network.spikes.count
                move_tile_spikes(network, index)
                enqueue_new_spikes(network, index, first)


cdef void take_network_steps(NetworkPass* context, Span steps) noexcept nogil:
    cdef const Population* population
    cdef Index index, tile
    for index in range(context.primal.n_populations):
        population = context.primal.populations + index
        for tile in range(population.tiles.start, 0 if population.layout.is_coupled else population.tiles.stop):
            take_whole_steps(context.primal.tiles[tile], steps.start, steps.stop)
    context.primal.run = steps
    take_coupled_steps(&context.primal, steps)


cdef void run_network_derivative_step(const NetworkPass* context, Index step) noexcept nogil:
    cdef const Network* network = &context.derivatives
    cdef const Population* population
    cdef Index index, tile
    for index in range(network.n_populations):
        population = network.populations + index
        for tile in range(population.tiles.start, 0 if population.layout.is_coupled else population.tiles.stop):
            run_actions(network.tiles[tile], network.tiles[tile].layout.step, step, 0)
    cdef const Action* earliest = resume_populations(network, NULL, step)
    while earliest:
        if earliest.kind == ActionKind.REDUCE or earliest.kind == ActionKind.TRANSPOSED_REDUCE:
            differentiate_graded_synapses(context, earliest.index)
        elif earliest.kind == ActionKind.SOLVE_GRAPH:
            solve_graph_rows(context, earliest)
        elif context.couplings.needs_gap_currents:
            differentiate_gap_currents(context, earliest.index)
        earliest = resume_populations(network, earliest, step)
