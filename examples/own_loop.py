"""A training loop of your own, from a scene to an image: python own_loop.py SCENE IMAGE.png"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from PIL import Image

import ddnerf_jax as dd


def fit(data_dir: str, settings: Any, steps: int) -> np.ndarray:
    """Trains with Optax, and renders the first test view."""
    config, method = settings.config, settings.method
    scene = dd.load_scene(data_dir, config)
    views = scene.views("train")  # This decodes the images.
    optimizer = optax.adam(optax.cosine_decay_schedule(config.lr_init, steps))

    def loss(params: Any, batch: Any, key: jax.Array, progress: float) -> jax.Array:
        rays = dd.pixel_rays(views.cameras, scene.space, batch.index, batch.x, batch.y)
        noise = jax.vmap(method.draw_noise)(jax.random.split(key, len(batch.index)))
        levels, terms = method.apply(params, rays, progress, noise)
        target = batch.rgb + (1 - batch.alpha) * config.background
        colors = [each.color(config.background) for each in levels if each.foreground is not None]
        *coarse, fine = (jnp.mean((color - target) ** 2, axis=-1) for color in colors)
        per_ray = fine + config.coarse_loss_mult * sum(coarse)
        per_ray += sum(settings.loss_weight(name) * term for name, term in terms.items())
        return jnp.average(per_ray, weights=batch.lossmult[:, 0])  # A masked pixel weighs 0.

    @jax.jit
    def update(params: Any, state: Any, batch: Any, step: int) -> tuple:
        grads = jax.grad(loss)(params, batch, jax.random.key(step), step / steps)
        updates, state = optimizer.update(grads, state)
        return optax.apply_updates(params, updates), state

    params = jax.jit(method.random_params)(config.seed)
    state = optimizer.init(params)
    for step in range(steps):
        params, state = update(params, state, dd.draw_batch(views, config, step), step)
    camera = scene.cameras("test").take([0])
    return dd.Renderer(settings, scene.space).render(params, camera).color


if __name__ == "__main__":
    color = fit(sys.argv[1], dd.load_settings(["blender", "small"]), steps=1000)
    Image.fromarray(np.rint(255 * color.clip(0, 1)).astype(np.uint8)).save(sys.argv[2])
