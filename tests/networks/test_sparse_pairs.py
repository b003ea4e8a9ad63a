"""Arrays of weights, delays and receptor parameters that go with a sparse matrix of pairs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network_cases import AMPA, LEAKY
from scipy import sparse

import hhcore as hh

GROUPS = {"a": hh.Population(LEAKY, 4), "b": hh.Population(LEAKY, 4)}
UNSORTED = sparse.coo_array(([4.0, 1, 2], ([1, 0, 0], [0, 1, 0])), shape=(4, 4))
ENTRIES = st.lists(st.tuples(st.integers(0, 5), st.integers(0, 3), st.integers(0, 3)), min_size=2, max_size=9)


def make_network(pairs, receptor=AMPA, **options):
    options = {"weight": 1, "delay": 1, "name": "p"} | options
    return hh.Network(GROUPS, hh.Projection("a", "b", receptor, pairs=pairs, **options))


def make_dense_matrix(network, field="weight"):
    dense = np.zeros((4, 4))
    np.add.at(dense, network.pairs("p"), network.parameters[f"p.{field}"])
    return dense


@settings(max_examples=150, deadline=None, derandomize=True)
@given(ENTRIES, st.sampled_from(["coo", "csr", "csc", "bsr", "dia", "lil"]))
def test_the_data_of_any_format_gives_the_weights_of_the_matrix(entries, format_name):
    values, rows, columns = np.array(entries).T
    matrix = sparse.coo_array((values / 8, (rows, columns)), shape=(4, 4)).asformat(format_name)
    assert np.array_equal(make_dense_matrix(make_network(matrix, weight=matrix.data)), matrix.toarray())
    junctions = hh.GapJunction("a", "b", pairs=matrix, conductance=matrix.data, name="p")
    assert np.array_equal(make_dense_matrix(hh.Network(GROUPS, junctions), "conductance"), matrix.toarray())


@pytest.mark.parametrize("matrix", [UNSORTED, UNSORTED.tocsc()])
def test_the_weights_decide_the_order_of_the_other_arrays(matrix):
    for data in (matrix.data, matrix.tocsr().data):
        network = make_network(matrix, hh.Receptor(data + 1), weight=data * 1e-3, delay=data * 2)
        assert make_dense_matrix(network) == pytest.approx(matrix.toarray() * 1e-3)
        assert np.array_equal(make_dense_matrix(network, "delay"), matrix.toarray() * 2)


def test_an_array_for_the_nonzero_entries_is_row_by_row():
    matrix = sparse.coo_array(([4.0, 0, 1, 2], ([1, 3, 0, 0], [0, 3, 1, 1])), shape=(4, 4))
    assert np.array_equal(make_network(matrix, delay=[1, 2]).pairs("p"), [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    "make",
    [
        lambda: make_network(UNSORTED, weight=[3, 1, 1]),
        lambda: make_network(UNSORTED, delay=UNSORTED.data),
        lambda: make_network(UNSORTED, hh.Receptor(UNSORTED.data)),
        lambda: make_network(UNSORTED, at=[0.1, 0.2, 0.3]),
        lambda: make_network(UNSORTED.astype(bool).tocsc(), weight=np.ones(3), delay=[1, 2, 3]),
        lambda: make_network(UNSORTED).replace({"p.delay": 2}).replace({"p.weight": UNSORTED.data}),
    ],
)
def test_an_array_whose_order_is_ambiguous_is_refused(make):
    with pytest.raises(hh.ModelError, match=r"is ambiguous; give pairs=matrix\.tocoo\(\)\.coords"):
        make()


def test_the_remedies_in_the_error_give_each_order():
    assert np.array_equal(make_network(UNSORTED.tocoo().coords, delay=[1, 2, 3]).pairs("p"), [[1, 0, 0], [0, 1, 0]])
    by_row = make_network(UNSORTED.tocsr().sorted_indices(), delay=[1, 2, 3])
    assert np.array_equal(by_row.pairs("p"), [[0, 0, 1], [0, 1, 0]])
