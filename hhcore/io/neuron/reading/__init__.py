"""Taking a `Snapshot` through NEURON's public Python interface, in a child process so that NEURON is unchanged."""
