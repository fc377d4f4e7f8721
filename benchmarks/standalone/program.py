"""Compiles main.cc, and stands in for a library by handing it each call through a pipe."""

import os
import shlex
import subprocess
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ddnerf_jax.kernels import build

_FOLDER = Path(__file__).resolve().parent


class Timing(NamedTuple):
    """One call of a kernel, in processor seconds."""

    kernel: str
    seconds: float
    stages: list[np.ndarray]  # Each task's, for each time that the kernel shared out work.


def compile_program(path: Path, flags: Sequence[str] = ()) -> None:
    """With the library's flags. It is linked statically, so an emulator needs no other file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    command = [*shlex.split(os.environ.get("CXX") or "c++"), *build.FLAGS, *flags, "-static"]
    command += ['-DSOURCE_DIGEST=""', f"-I{_FOLDER}", f"-I{build.FOLDER / 'cpp'}"]
    subprocess.run([*command, str(_FOLDER / "main.cc"), "-o", str(path)], check=True)


class Program:
    """A `Library` whose kernels run in `command`. They split their work as for `threads`."""

    variant, target = "standalone", "callback"

    def __init__(self, command: Sequence[str], threads: int = 16) -> None:
        self.threads = threads
        self.timings: list[Timing] = []
        self._process: Any = subprocess.Popen(command, stdin=-1, stdout=-1)
        self._lock = threading.Lock()

    def close(self) -> None:
        """Ends the program."""
        self._process.communicate()

    def __call__(
        self,
        kernel: str,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        ints: Sequence[int] = (),
        floats: Sequence[float] = (),
        in_place: Mapping[int, int] | None = None,
    ) -> Sequence[jax.Array]:
        like = [
            jax.ShapeDtypeStruct(getattr(out, "shape", out), getattr(out, "dtype", np.float32))
            for out in outputs
        ]
        constants = np.array([*ints, 0], np.int64), np.array([*floats, 0], np.float32)

        def run(*arrays: Any) -> list[np.ndarray]:
            # An output starts as rubbish, as it does in XLA.
            results = [np.full(x.shape, 77, x.dtype) for x in like]
            for source, target in (in_place or {}).items():
                results[target] = np.asarray(arrays[source])
            with self._lock:
                return self._exchange(kernel, constants, list(map(np.asarray, arrays)), results)

        return jax.pure_callback(run, like, *inputs, vmap_method="sequential")

    def _exchange(self, kernel: str, constants: Any, inputs: list, outputs: list) -> list:
        items: list[Any] = [np.frombuffer(kernel.encode(), np.uint8)]
        items += [np.array([self.threads, len(inputs), len(outputs)], np.int64), *constants]
        items += [item for x in inputs + outputs for item in (np.array(x.shape, np.int64), x)]
        for item in items:
            self._process.stdin.write(np.int64(item.nbytes).tobytes() + item.tobytes())
        self._process.stdin.flush()
        if error := self._receive():
            raise RuntimeError(error.decode())
        results = [np.frombuffer(self._receive(), x.dtype).reshape(x.shape) for x in outputs]
        timings = np.frombuffer(self._receive())
        numbers, seconds = timings[:-1].reshape(-1, 2).T
        stages = np.split(seconds, np.flatnonzero(numbers == 0))[1:]
        self.timings.append(Timing(kernel, timings[-1], stages))
        return results

    def _receive(self) -> bytes:
        if not (length := self._process.stdout.read(8)):
            raise RuntimeError(f"The kernels' program ended with status {self._process.wait()}.")
        return self._process.stdout.read(int(np.frombuffer(length, np.int64)[0]))
