"""Getting ready for the first step. Decoding, initialising and compiling overlap."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from ddnerf_jax import kernels
from ddnerf_jax.config import Config
from ddnerf_jax.data.pixels.parallel import in_background
from ddnerf_jax.data.scene import Scene
from ddnerf_jax.data.views import Views
from ddnerf_jax.machine import devices, process
from ddnerf_jax.settings import Settings
from ddnerf_jax.store.checkpoints import Checkpoint
from ddnerf_jax.training import corrections, passers, shutter, traces
from ddnerf_jax.training.feeds import Feed, make_feed
from ddnerf_jax.training.state import State, init_state

TOO_LARGE = "Config.microbatch_size (rays at a time) or Config.batch_size"
_LARGE_NETWORKS = "the size of the networks"


def start_up(settings: Settings, scene: Scene, stored: Checkpoint | None = None) -> Feed:
    """A feed with a compiled step, the training images, and the `stored` or a random state."""
    with (
        process.switching_often(),
        ThreadPoolExecutor(1) as thread,
        in_background(functools.partial(_decode, scene)) as views,
    ):
        like, make = _stored_state(stored) if stored else _random_state(settings, scene)

        def fill() -> None:
            with devices.explain_memory(_LARGE_NETWORKS):
                feed.state = make()

        with devices.explain_memory(TOO_LARGE):
            feed = make_feed(settings, scene, views, stored)
            jobs = [fill, feed.warm_up]
            if devices.count() > 1:  # They need the arrays, to say where they lie.
                jobs.pop(0)()
                like = feed.state
            lowered = feed.lower(like)
            started = [thread.submit(job) for job in jobs]
            lowered.compile()
        for job in started:
            job.result()
    process.release_memory()
    return feed


def _decode(scene: Scene) -> Views:
    with devices.explain_memory("the size of the images, by raising Config.factor"):
        return scene.views("train")


def _corrections(config: Config, scene: Scene) -> dict[str, dict]:
    cameras = scene.cameras("train")
    found = corrections.initial(config, cameras.count).get(corrections.COLLECTION, {})
    if config.rolling_shutter:
        found |= shutter.initial(cameras, [photo.frame.moment for photo in scene.photos["train"]])
    if config.ignore_passers:
        found |= passers.initial(config, cameras.count)
    return {corrections.COLLECTION: found} if found else {}


def _stored_state(stored: Checkpoint) -> tuple[State, Callable[[], State]]:
    return stored.state, lambda: devices.replicate(stored.state)


def _random_state(settings: Settings, scene: Scene) -> tuple[State, Callable[[], State]]:
    """Its shapes, and a function that makes it on the devices without holding Python's lock."""

    def init(seed: int, more: dict) -> State:
        with kernels.active(only_cpu=True):  # None is run, but they are quicker to trace.
            return init_state(settings.method, seed, more)

    def make() -> State:
        state = jax.block_until_ready(lowered.compile()(*arguments))
        return state if devices.count() == 1 else devices.replicate(jax.tree.map(np.asarray, state))

    arguments = settings.config.seed, _corrections(settings.config, scene)
    jitted = jax.jit(traces.kept(init, settings), compiler_options=devices.effort(0))
    lowered = jitted.lower(*arguments)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), lowered.out_info), make
