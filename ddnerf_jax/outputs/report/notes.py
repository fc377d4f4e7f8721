"""What a reader needs in order to cite the tables: protocol, version, hardware and sources."""

from collections.abc import Iterable, Iterator, Sequence

from ddnerf_jax.outputs.report.results import Result
from ddnerf_jax.outputs.report.tables import Table


def notes(tables: Sequence[Table]) -> Iterator[str]:
    """The remarks below the tables, in plain sentences."""
    runs = [run for table in tables for row in table.rows for run in row.runs]
    yield (
        "Each figure is the mean over a row's runs, ± their sample standard deviation. Bold is the "
        "best among rows with the same bindings. Training time includes start-up; rendering time "
        "leaves out compilation."
    )
    if any(run.baked for run in runs):
        yield (
            "A baked row is Gaussian splats fitted after the field. Its training time is the "
            "field's and the bake's together. Its steps are the bake's own, of one image each."
        )
    yield from _protocol(runs)
    yield (
        f"Trained with ddnerf_jax {_either(run.version for run in runs)} "
        f"on {_either(run.hardware for run in runs)}. "
        f"Evaluated with {_either(run.metrics.get('version') for run in runs)} "
        f"on {_either(run.metrics.get('hardware') or run.metrics.get('devices') for run in runs)}."
    )
    if theirs := [row for table in tables for row in table.published]:
        yield (
            "Published rows have the same views, size and background, but were trained on GPUs for "
            "their own lengths of time. Each source's SSIM is from its own program."
        )
        yield from dict.fromkeys(f"{row.method}: {row.source}." for row in theirs)


def _protocol(runs: Sequence[Result]) -> Iterator[str]:
    text = (
        "Renders are rounded to 8 bits. Each metric is taken on each test view, and then averaged. "
        "SSIM is on RGB, with an 11×11 Gaussian window of standard deviation 1.5 and no padding."
    )
    if any(run.network for run in runs):
        text += " LPIPS is version 0.1, with inputs from -1 to 1."
    if any("psnr_cc" in run.metrics for run in runs):
        text += " Only the colour-corrected PSNR fits anything to the test image."
    yield text
    exposed = (run.labels.scene for run in runs if "exposure" in run.metrics["protocol"])
    if scenes := ", ".join(dict.fromkeys(exposed)):
        yield (
            f"Where exposures were learned ({scenes}), a test view is rendered at that of the "
            "training cameras nearby."
        )


def _either(values: Iterable[object]) -> str:
    return " or ".join(dict.fromkeys(str(value or "(not recorded)") for value in values))
