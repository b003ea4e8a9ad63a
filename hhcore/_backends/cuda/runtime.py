"""What a run needs of a GPU or of the emulator."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

BLOCK_SIZE = 128  # threads, unless a kernel gives a block to each member


class Launch(NamedTuple):
    """A call of a kernel. One whose name starts with "advance" gets the shared memory of its module."""

    module: Any
    name: str
    argument: NDArray[Any]  # one struct
    block_count: int
    block_size: int = BLOCK_SIZE


def count_blocks(thread_count: int) -> int:
    return -(-thread_count // BLOCK_SIZE)


class Graph(Protocol):
    def launch(self) -> None: ...


class Device(Protocol):
    """Addresses are integers. Each call returns when its work is complete."""

    shared_bytes: int  # that a block may use
    platform: str  # the name that JAX and PyTorch have for its memory

    def get_free_bytes(self) -> int: ...

    def allocate(self, byte_count: int) -> int: ...

    def free(self, address: int) -> None: ...

    def copy_to_device(self, address: int, array: NDArray[Any]) -> None: ...

    def copy_to_host(self, array: NDArray[Any], address: int) -> None: ...

    def copy_on_device(self, target: int, source: int, byte_count: int) -> None: ...

    def synchronize(self) -> None:
        """Wait for the work that other libraries have started on the device."""

    def load_module(self, source: str, shared_size: int = 0) -> Any:
        """Compile `source`, with `shared_size` doubles in the array `shared_memory`."""

    def launch(self, launch: Launch) -> None: ...

    def create_graph(self, stages: Sequence[Sequence[Launch]]) -> Graph:
        """The stages run in order, and the launches of one stage concurrently."""
