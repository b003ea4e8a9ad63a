"""Collective operations between MPI ranks that cannot deadlock when one rank fails."""

import contextlib
import math
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...description.base import Description
from ...description.values import Floats, Integers
from ...errors import ModelError, SimulationError, brief

_FORWARDED_ERRORS: tuple[type[BaseException], ...] = (ModelError, SimulationError, MemoryError, KeyboardInterrupt)
_MESSAGE_BYTES = 2**20  # of all ranks together; a pickled message is copied several times, and limited to 2 GiB


class Communicator:
    """Every exchange is a `gather`, so a rank that fails can always answer the next call of the others."""

    def __init__(self, comm: Any) -> None:
        if not all(hasattr(comm, name) for name in ("allgather", "Get_rank", "Get_size")):
            raise ModelError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, got {brief(comm)}")
        self._comm, self._is_error_shared = comm, False
        self.rank, self.rank_count = comm.Get_rank(), comm.Get_size()

    def gather(self, value: object) -> list[Any]:
        """Return the `value` of every rank, or raise the error of the first that failed."""
        errors, values = zip(*self._comm.allgather((None, value)), strict=True)
        for rank, error in enumerate(errors):
            if error:
                self._is_error_shared = True
                raise error[0](f"on rank {rank}: {error[1]}")
        return list(values)

    def gather_rows(self, whole: Floats, row_indices: Integers, rows: Floats) -> None:
        """Set `whole[row_indices] = rows` for the arguments of every rank, in messages of bounded size."""
        whole[row_indices] = rows
        if self.rank_count == 1:
            return
        flat_whole, flat_rows, row_length = whole.reshape(-1), rows.reshape(-1), math.prod(whole.shape[1:])
        indices_by_rank = self.gather(row_indices)
        chunk_length = max(_MESSAGE_BYTES // (whole.itemsize * self.rank_count), 1)
        for start in range(0, max(map(len, indices_by_rank)) * row_length, chunk_length):
            chunks = self.gather(flat_rows[start : start + chunk_length])
            for rank, (indices, chunk) in enumerate(zip(indices_by_rank, chunks, strict=True)):
                if rank != self.rank:
                    local_rows, columns = np.divmod(np.arange(start, start + len(chunk)), row_length)
                    flat_whole[indices[local_rows] * row_length + columns] = chunk

    def check_equal(self, subject: str, value: object) -> None:
        if len(set(self.gather(repr(_compute_fingerprint(value))))) > 1:
            raise ModelError(f"the ranks differ in {subject}; all must make the same calls with the same arguments")

    @contextlib.contextmanager
    def share_errors(self) -> Iterator[None]:
        """Raise an error of any rank on all ranks."""
        self._is_error_shared = False
        try:
            yield
            self.gather(None)
        except BaseException as error:
            if not self._is_error_shared:
                kind = next((kind for kind in _FORWARDED_ERRORS if isinstance(error, kind)), None)
                self._comm.allgather(((kind or RuntimeError, str(error) if kind else repr(error)), None))
            raise


def _compute_fingerprint(value: object) -> object:
    """Replace descriptions and arrays by checksums. Unlike a hash, those are the same in every process."""
    match value:
        case Description():
            return zlib.crc32(repr((type(value).__name__, _compute_fingerprint(value._arguments()))).encode())
        case np.ndarray():
            return value.shape, zlib.crc32(np.ascontiguousarray(value).data)
        case Mapping():
            return [(key, _compute_fingerprint(value[key])) for key in sorted(value, key=str)]
        case tuple() | list():
            return list(map(_compute_fingerprint, value))
    return value
