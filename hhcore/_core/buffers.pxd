# Pointers into NumPy arrays. The list `retained` keeps each array alive.

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t


cdef inline void* get_buffer_pointer(list retained, array, size_t item_size, int64_t* count) except? NULL:
    """Return the data of a C-contiguous array of 8-byte numbers. Set `count` to its number of `item_size` items."""
    cdef Py_buffer view = get_buffer_view(array)
    if view.itemsize != 8 or view.len % item_size:
        raise TypeError("an array must hold 8-byte numbers, and a whole number of its records")
    if <size_t>view.buf % 8 and view.len:  # a read-only array from another process may be unaligned
        array = array.copy()
        view = get_buffer_view(array)
    if count:
        count[0] = view.len // item_size
    retained.append(array)
    return view.buf


cdef inline Py_buffer get_buffer_view(array) except *:
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef Py_buffer copy = view
    PyBuffer_Release(&view)
    return copy
