"""The files in sweeps/."""

import pytest

from ddnerf_jax.jobs.sweep.plan import read_plan
from ddnerf_jax.jobs.sweep.worker import check_settings
from tests.jobs.running import ROOT

RUNS = {"table_5_1": 16, "table_5_2": 5, "table_5_3": 4, "table_5_4": 5, "nerf": 3}
RUNS |= {"moving": 20, "controls": 6}


@pytest.mark.parametrize("file", sorted(ROOT.glob("sweeps/*.toml")), ids=lambda file: file.stem)
def test_each_expands_to_different_runs_whose_settings_load(file, tmp_path):
    jobs = read_plan(file, tmp_path)
    settings = [check_settings(job, tmp_path) for job in jobs]
    assert len({each.to_gin() for each in settings}) == RUNS[file.stem.removesuffix("_cpu")]
    assert not any(each.warnings for each in settings)
    steps = (1000, 6000) if file.stem == "controls_cpu" else (1000,)
    short = {each.config.max_steps in steps or each.config.max_minutes > 0 for each in settings}
    assert short == {file.stem.endswith("_cpu")}
