"""How a step gets its batch: drawn by the host, or by the devices themselves.

Both run the code in `data.drawing`. Beside accelerators a host cannot keep up, so they keep the
images and the error map. A CPU gains nothing from that, and would compile for longer.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ddnerf_jax.cameras.camera import Cameras
from ddnerf_jax.data.drawing import batches, error_map
from ddnerf_jax.data.drawing.arrays import DeviceRandom
from ddnerf_jax.data.drawing.batches import Drawn
from ddnerf_jax.data.drawing.depth_hints import DepthHints, make_hints
from ddnerf_jax.data.drawing.error_map import ErrorMap
from ddnerf_jax.data.scene import Scene
from ddnerf_jax.data.views import Views
from ddnerf_jax.errors import UserError
from ddnerf_jax.machine import devices
from ddnerf_jax.machine.bundles import Bundle
from ddnerf_jax.machine.dispatch import PackedStep
from ddnerf_jax.settings import Settings
from ddnerf_jax.training.state import State
from ddnerf_jax.training.step import Clock, take_step

_IMAGES_SHARE = 0.25  # Of a device's memory.
_DRAWING = 2**31 - 1  # Folded into a step's key in place of a ray's number.


class Feed(abc.ABC):
    """Takes steps, and holds what they carry: `state`, and `errors` if there is an error map."""

    on_devices: bool
    state: State
    errors: Any = None
    _step: PackedStep
    _constants: Any

    def __init__(self, settings: Settings, scene: Scene) -> None:
        self._settings, self._config, self._scene = settings, settings.config, scene
        moving = "motion" in settings.method.traits
        self._candidates = self._config.motion_candidates if moving else 1
        self._tracks_errors = bool(self._config.error_fraction) and self._candidates == 1
        self._hints = self._find_hints() if self._candidates == 1 else None

    @abc.abstractmethod
    def lower(self, state: State) -> jax.stages.Lowered:
        """The step, ready to compile. Only the shapes of the replicated `state` matter."""

    @abc.abstractmethod
    def draw(self, step: int) -> Drawn | None:
        """Whatever this host has to give `step`."""

    @abc.abstractmethod
    def start(self, drawn: Drawn | None, clock: Clock) -> jax.Array:
        """Starts a step, which replaces `state`. The result is for `read`."""

    def read(self, step: int, result: jax.Array) -> dict[str, Any]:
        """Waits for a step's statistics. Call it for each step, in order."""
        return self._step.read(result)

    def _find_hints(self) -> DepthHints | None:
        observations = self._scene.observations() if self._config.depth_loss_mult else None
        tolerance = 4 * self._config.depth_tolerance
        return observations and make_hints(observations, self._scene.cameras("train"), tolerance)

    def _take_step(self, state: State, cameras: Cameras, drawn: Drawn, clock: Clock) -> Any:
        # As constants, these let XLA drop the other lenses' code, a third of what it compiles.
        known = self._scene.cameras("train")
        cameras = cameras._replace(lens=known.lens, distortion=known.distortion)
        return take_step(state, cameras, drawn, clock, self._settings, self._scene.space)


class HostFeed(Feed):
    """Each host draws its own share. The step can compile while `views` are still decoded."""

    on_devices = False

    def __init__(
        self,
        settings: Settings,
        scene: Scene,
        views: Callable[[], Views],
        stored_errors: np.ndarray | None,
    ) -> None:
        super().__init__(settings, scene)
        self._views, self._stored_errors = views, stored_errors
        self._step = PackedStep(self._take_step)
        self._constants = devices.replicate(scene.cameras("train"))

    def lower(self, state: State) -> jax.stages.Lowered:
        # Only the batch's shapes matter, so every image is one black pixel.
        cameras = self._scene.cameras("train").resized(1, 1)
        n, hints = cameras.count, self._hints
        pixels, ones = np.zeros((n, 3), np.uint8), np.ones(n, np.float32)
        views = Views([], cameras, ones, None, pixels, np.arange(n + 1), None)
        if hints:
            seen = hints.observations
            hints = hints._replace(observations=seen._replace(x=0 * seen.x, y=0 * seen.y))
        errors = ErrorMap(views, self._config) if self._tracks_errors else None
        drawn = self._draw(views, hints, errors, 0)
        return self._step.lower(state, self._constants, drawn, Clock.at(0, 0.0))

    def draw(self, step: int) -> Drawn:
        return self._draw(self._views(), self._hints, self._map, step)

    def start(self, drawn: Drawn | None, clock: Clock) -> jax.Array:
        self.state, result = self._step(self.state, self._constants, drawn, clock)
        return result

    def read(self, step: int, result: jax.Array) -> dict[str, Any]:
        stats = super().read(step, result)
        if self._map and "tiles" in stats:
            self._map.update(step, stats.pop("tiles"), stats.pop("errors"))
        return stats

    @functools.cached_property
    def _map(self) -> ErrorMap | None:
        if not self._tracks_errors:
            return None
        found = ErrorMap(self._views(), self._config, self._stored_errors)
        self.errors = found.errors
        return found

    def _draw(
        self, views: Views, hints: DepthHints | None, errors: ErrorMap | None, step: int
    ) -> Drawn:
        config, (host, hosts) = self._config, devices.share()

        def one(variant: int) -> Drawn:
            random = batches.generator(config, step, variant)
            span = batches.draw_span(views, config, random)
            own = random if hosts == 1 else random.spawn(host + 1)[host]
            odds = errors.odds(step) if errors else None
            return batches.draw(views, config, own, span, config.batch_size // hosts, hints, odds)

        drawn = [one(variant) for variant in range(self._candidates)]
        return batches.as_candidates(drawn) if len(drawn) > 1 else drawn[0]


class DeviceFeed(Feed):
    """Each device holds all the images and the error map, and draws its own share."""

    on_devices = True

    def __init__(
        self, settings: Settings, scene: Scene, views: Views, stored_errors: np.ndarray | None
    ) -> None:
        super().__init__(settings, scene)
        errors = ErrorMap(views, self._config, stored_errors) if self._tracks_errors else None
        arrays = dataclasses.replace(views, names=[], levels=None)
        self._constants = Bundle.of_replicated(
            devices.replicate((arrays, self._hints, errors and errors.tiles))
        )
        self.errors = devices.replicate(errors.errors) if errors else None
        self._step = PackedStep(self._draw_and_step)

    @property
    def state(self) -> State:
        """Its large arrays are those that the next step uses up."""
        return self._state.replicated()

    @state.setter
    def state(self, state: State) -> None:
        self._state = Bundle.of_replicated(state)

    def lower(self, state: State) -> jax.stages.Lowered:
        carried = Bundle.of_replicated(state), self.errors
        return self._step.lower(carried, self._constants, None, Clock.at(0, 0.0))

    def draw(self, step: int) -> None:
        return None

    def start(self, drawn: Drawn | None, clock: Clock) -> jax.Array:
        carried = self._state, self.errors
        (self._state, self.errors), result = self._step(carried, self._constants, None, clock)
        return result

    def _draw_and_step(self, carried: Any, constants: Bundle, _: None, clock: Clock) -> Any:
        config, (bundle, errors), (views, hints, tiles) = self._config, carried, constants.tree()
        step, size = jnp.asarray(clock.step), config.batch_size // devices.count()
        key = jax.random.fold_in(jax.random.fold_in(jax.random.key(config.seed), step), _DRAWING)
        random = DeviceRandom(key, devices.index())
        odds = tiles and error_map.odds_at(tiles, errors, step, config)

        def one() -> Drawn:
            span = batches.draw_span(views, config, random)
            return batches.draw(views, config, random, span, size, hints, odds)

        every = [one() for _ in range(self._candidates)]
        drawn = batches.as_candidates(every) if len(every) > 1 else every[0]
        state, stats = self._take_step(bundle.tree(), views.cameras, drawn, clock)
        if "tiles" in stats:
            found = stats.pop("tiles"), stats.pop("errors")
            errors = error_map.updated(errors, step, *found, config)
        return (Bundle.of(state), errors), stats


def make_feed(
    settings: Settings,
    scene: Scene,
    views: Callable[[], Views],
    stored_errors: np.ndarray | None = None,
) -> Feed:
    """The feed that `Config.draw_on` asks for. `views` waits for the training images."""
    place = settings.config.draw_on
    if place == "devices" or (place == "auto" and not devices.on_cpu()):
        images = views()
        size = images.pixels.nbytes + (0 if images.keep is None else images.keep.nbytes)
        if size <= _IMAGES_SHARE * devices.memory() and len(images.pixels) < 2**31:
            return DeviceFeed(settings, scene, images, stored_errors)
        if place == "devices":
            raise UserError(
                f"Config.draw_on is 'devices', but the images ({size / 1e9:.1f} GB) are too large "
                "for them. Set it to 'auto', or raise Config.factor."
            )
    return HostFeed(settings, scene, views, stored_errors)
