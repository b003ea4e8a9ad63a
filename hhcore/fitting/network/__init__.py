"""Derivatives of networks whose connections are graded synapses and gap junctions."""
