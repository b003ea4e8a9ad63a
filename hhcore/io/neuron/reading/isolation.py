"""Running a function in a forked copy of this process."""

import contextlib
import ctypes
import gc
import io
import os
import pickle
import signal
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable
from typing import NoReturn

from ....errors import ModelError

CAN_FORK = hasattr(os, "fork")


def run_in_child[Output](function: Callable[[], Output]) -> Output:
    """Return the result of `function`, or raise its `ModelError`. What it prints is discarded."""
    read_descriptor, write_descriptor = os.pipe()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about other threads, whose locks the child does not use
        process_id = os.fork()
    if not process_id:
        _run_and_exit(function, write_descriptor)
    os.close(write_descriptor)
    try:
        with open(read_descriptor, "rb") as pipe:
            data = pipe.read()
    except BaseException:
        os.kill(process_id, signal.SIGKILL)
        raise
    finally:
        status = os.waitpid(process_id, 0)[1]
    if not data:
        exit_code = os.waitstatus_to_exitcode(status)
        raise ModelError(f"NEURON ended with exit code {exit_code} while a copy of its process initialized the model")
    result: Output = pickle.loads(data)
    if isinstance(result, Exception):
        raise result
    return result


def capture_output(function: Callable[[], object]) -> str:
    """Return what `function` prints. NEURON writes parts of one line through C's stdout, and parts through Python's."""
    flush_streams = ctypes.CDLL(None).fflush

    class OrderedOutput(io.StringIO):
        def write(self, text: str) -> int:
            flush_streams(None)
            return os.write(1, text.encode())

    with tempfile.TemporaryFile() as file, contextlib.redirect_stdout(OrderedOutput()):
        flush_streams(None)
        original_descriptor = os.dup(1)
        os.dup2(file.fileno(), 1)
        try:
            function()
        finally:
            flush_streams(None)
            os.dup2(original_descriptor, 1)
            os.close(original_descriptor)
        file.seek(0)
        return file.read().decode(errors="replace")


def _run_and_exit(function: Callable[[], object], descriptor: int) -> NoReturn:
    try:
        gc.disable()  # the finalizers belong to the parent
        sys.stdout = sys.stderr = io.StringIO()
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        try:
            result = function()
        except ModelError as error:
            result = error
        except Exception:
            result = RuntimeError(f"reading the NEURON model failed:\n{traceback.format_exc()}")
        with open(descriptor, "wb") as pipe:
            pipe.write(pickle.dumps(result))
    finally:
        os._exit(0)
