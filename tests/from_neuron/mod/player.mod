: Sends an event at each time in a Vector, which only C can reach.
NEURON { ARTIFICIAL_CELL Player  POINTER times }
ASSIGNED { times  position  next (ms) }
INITIAL { position = 0  read_next()  if (next >= 0) { net_send(next, 1) } }
NET_RECEIVE(weight) { net_event(t)  read_next()  if (next >= 0) { net_send(next - t, 1) } }
PROCEDURE read_next() {
VERBATIM
    auto* vector = reinterpret_cast<IvocVect*>(_p_times);
    next = position < vector_capacity(vector) ? vector_vec(vector)[int(position++)] : -1;
ENDVERBATIM
}
PROCEDURE play() {
VERBATIM
    _p_times = reinterpret_cast<double*>(vector_arg(1));
ENDVERBATIM
}
