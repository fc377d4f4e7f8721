"""Results with chosen figures."""

from pathlib import Path

from ddnerf_jax.outputs.report.labels import Labels
from ddnerf_jax.outputs.report.results import Result


def result(scene, method, seed=0, psnr=20.0, bindings="", view="r_0", side=40, **more):
    protocol = {"background": "white", "lpips": {"network": "alexnet"}} | more.pop("protocol", {})
    images = [{"name": view, "width": side, "height": side, "psnr": psnr}]
    scores = {"step": 9, "psnr": psnr, "ssim": 0.5, "lpips": 1 / psnr, "images": images}
    return Result(
        Path(f"{scene}-{method}-{seed}"),
        Labels(scene, method, bindings),
        {"Config.seed": str(seed), "Config.model": method},
        "cameras",
        scores | {"protocol": protocol} | more,
        {},
    )
