"""The command line's flags and mistakes."""

import shlex

import pytest

import ddnerf_jax
from ddnerf_jax.cli.main import COMMANDS, _parser
from tests.jobs.running import ROOT, ddnerf, refusal, spawn


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("eval", {"eval_once": True, "save_output": True, "chunk": 8192, "logtostderr": False}),
        ("eval --noeval_once --nosave_output", {"eval_once": False, "save_output": False}),
        ("eval --eval_once=False --save_output=0", {"eval_once": False, "save_output": False}),
        ("eval --noeval_once --eval_once --chunk 7", {"eval_once": True, "chunk": 7}),
        ("eval --chunk=3076 --logtostderr", {"chunk": 3076, "logtostderr": True}),
        ("train --render_every 5 --data_dir=D", {"render_every": 5, "data_dir": "D"}),
        ("train --gin_file=a --gin_file b", {"gin_file": ["a", "b"]}),
        ("train --gin_param=A.b=1 --gin_param 'A.c = 2'", {"gin_param": ["A.b=1", "A.c = 2"]}),
    ],
)
def test_mipnerfs_flags(flags, expected):
    parsed = vars(_parser().parse_args([*shlex.split(flags), "--train_dir=T"]))
    assert {name: parsed[name] for name in expected} == expected


def test_flags_may_have_hyphens_and_values_keep_theirs():
    words = "eval --train-dir a-b --gin-param=A.b=-1 --no-eval-once --save-output=0"
    assert _parser().parse_args(words.split()) == _parser().parse_args(
        ["eval", "--train_dir=a-b", "--gin_param=A.b=-1", "--noeval_once", "--nosave_output"]
    )
    args = _parser().parse_args(["capture", "--output-dir=--gin-file", "--", "--gin-file"])
    assert args.source == args.output_dir == "--gin-file"


def test_the_version(capsys):
    assert ddnerf("--version") == 0
    assert capsys.readouterr().out == f"ddnerf_jax {ddnerf_jax.__version__}\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_has_examples_that_parse(capsys, command):
    assert ddnerf(command, "--help") == 0
    usage, examples = capsys.readouterr().out.split("examples:\n")
    parsed = [shlex.split(line, comments=True)[1:] for line in examples.splitlines()]
    assert parsed and all(_parser().parse_args(words) and words[0] == command for words in parsed)
    assert command != "train" or "tanks_and_temples" in usage


def test_minutes_set_the_time_budget(monkeypatch):
    calls = []
    monkeypatch.setattr("ddnerf_jax.jobs.train.train", lambda *given, **_: calls.append(given[3]))
    assert ddnerf("train", "--train_dir=T", "--gin_param=Config.max_minutes=9", "--minutes=.5") == 0
    assert ddnerf_jax.load_settings(["fast"], calls[0]).config.max_minutes == 0.5


NEW = "train --data_dir {scene} --train_dir new"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "required: COMMAND"),
        ("fly", "invalid choice: 'fly'"),
        ("train", "required: --train_dir"),
        ("train --train_dir new", "Give --data_dir"),
        ("train --train_dir new --data_dir absent", "absent does not exist"),
        ("train --train_dir new --data_dir {scene}/train", "Found a scene in"),
        ("train --train_dir {scene} --data_dir {scene}", "is the data folder"),
        ("train --train_dir {run}/config.gin/new --data_dir {scene}", "Choose a writable folder"),
        (f"{NEW} --batch_size 8", "unrecognized arguments: --batch_size"),
        (f"{NEW} --gin_file blendr", "no Gin file blendr"),
        (f"{NEW} --gin_param Config.factr=2", "Did you mean Config.factor"),
        (f"{NEW} --gin_param Config.model=mipnerf", "strings in quotes"),
        (f"{NEW} --gin_param Config.factor=-1", "Config.factor is -1"),
        (f"{NEW} --gin_param Config.far=1", "Set near below far"),
        (f"{NEW} --minutes nan", "--minutes: it is nan"),
        (f"{NEW} --chunk 0", "--chunk is 0"),
        (f"{NEW} --num_hosts 2", "together"),
        (f"{NEW} --coordinator 127.0.0.1 --num_hosts 2 --host_id 0", "HOST:PORT"),
        (f"{NEW} --coordinator 127.0.0.1:1 --num_hosts 2 --host_id 2", "--host_id is 2"),
        ("eval --train_dir new", "new does not exist, so has no checkpoint"),
        ("eval --train_dir {scene}", "has no checkpoint"),
        ("eval --train_dir {run} --step 7", "Give --step one of: 20, 30, 40"),
        ("eval --train_dir {run} --step 20 --noeval_once", "Drop one"),
        ("eval --train_dir {run} --eval_once=maybe", "neither true nor false"),
        ("eval --train_dir {run} --data_dir absent", "absent does not exist"),
        ("render --train_dir {run} --frames 0", "frames is 0"),
        ("render --train_dir {run} --width 99999", "too large"),
        ("render --train_dir {run} --format avi", "invalid choice: 'avi'"),
        ("render --train_dir {run} --path zigzag", "zigzag"),
        ("render --train_dir {run} --output_dir {run}/config.gin", "Cannot write in"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(
    trained, tiny_scene, tmp_path, monkeypatch, capfd, caplog, command, message
):
    monkeypatch.chdir(tmp_path)
    arguments = [word.format(scene=tiny_scene, run=trained) for word in command.split()]
    assert message in refusal(capfd, *arguments)
    assert not caplog.records and not list(tmp_path.iterdir())


@pytest.mark.parametrize("script", ["eval.py", "render_video.py"])
def test_a_script_prints_nothing_but_the_mistake(tmp_path, script):
    with spawn(ROOT / script, "--train_dir", "absent", cwd=tmp_path) as process:
        output, errors = process.communicate()
    assert (process.returncode, output, len(errors.splitlines())) == (1, "", 1)
    assert errors.startswith("Error: absent does not exist")
