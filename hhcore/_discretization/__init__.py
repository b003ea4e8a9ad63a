"""The spatial discretization of a model, and the allocation of synapses to receptors."""
