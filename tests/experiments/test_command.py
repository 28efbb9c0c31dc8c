"""The command's frame: devices, sweeps, resuming and torchrun."""

import json
import os
import shlex
import signal
import subprocess
import sys
from unittest import mock

import pytest
import torch
from command import localmo
from events import read_scalars
from processes import environment, free_port

from torch_localmo.experiments.cli import main
from torch_localmo.experiments.training import Training

QUICK = [
    "data=german",
    "trainer.steps=12",
    "trainer.checkpoint_every=5",
    "trainer.progress=false",
    "device=cpu",
]
UNBOUNDED = [*QUICK, "fairness=none"]
MODULE = ["-m", "torch_localmo.experiments"]


def saved_weights(folder):
    return torch.load(folder / "classifier.pt")["weights"]


def assert_same_classifier(folder, reference, tolerance=0.0):
    torch.testing.assert_close(saved_weights(folder), saved_weights(reference), rtol=0, atol=tolerance)


def sweep(folder, *overrides):
    with mock.patch.object(sys, "argv", ["localmo", "-m", f"hydra.sweep.dir='{folder}'", *overrides]):
        main()


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """The folder of an unbroken run in a single process."""
    torch.set_num_threads(1)
    localmo(folder := tmp_path_factory.mktemp("plain"), *QUICK)
    return folder


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("device=cuda", "finds no such GPU here. Use device=cpu"),
        ("device=tpu", "not one of auto, cuda, mps, cpu"),
        ("seed=-1", "seed=-1 must be a whole number"),
        ("trainer.strategy=ddp", "start it with torchrun"),
        ("optimizer.lr=-1", "lr must not be negative"),
        ("constraint.radius=-1", "radius"),
        ("experiment.name=none", "There is no experiment 'none'"),
    ],
)
def test_bad_input_ends_in_one_line_and_trains_nothing(tmp_path, override, message):
    with mock.patch("torch.cuda.is_available", return_value=False), pytest.raises(SystemExit, match=message):
        localmo(tmp_path, *QUICK, override)
    assert not (tmp_path / "checkpoints").exists()


def test_a_run_logs_its_hyperparameters_and_results(plain):
    accuracy = json.loads((plain / "metrics.json").read_text())["test_accuracy"]
    assert read_scalars(plain)["result/test_accuracy"] == {0: pytest.approx(accuracy)}
    assert b"optimizer.radius_scale" in next(plain.glob("events.*")).read_bytes()


def test_an_interrupted_run_says_how_to_go_on_and_refuses_other_settings(tmp_path, plain, capsys):
    step, count = Training._step, iter(range(7))

    def interrupted_step(*arguments):
        if next(count, None) is None:
            signal.default_int_handler(signal.SIGINT, None)
        return step(*arguments)

    with mock.patch.object(Training, "_step", interrupted_step), pytest.raises(SystemExit, match="130"):
        localmo(tmp_path / "Größe (1)", *QUICK)
    advice = shlex.split(capsys.readouterr().err)[-1]
    localmo(tmp_path / "second", *QUICK, advice)
    assert_same_classifier(tmp_path / "second", plain)
    with pytest.raises(SystemExit, match=r"optimizer.radius_scale is 1.0, but this run's is 2"):
        localmo(tmp_path / "third", *QUICK, advice, "optimizer.radius_scale=2")


KILLED_WHILE_WRITING = """
import os, torch
from torch_localmo.experiments.cli import main

def save(content, file, save=torch.save):
    save(content, file)
    if content["step"] == 10:
        file.truncate(1000)
        os.kill(os.getpid(), 9)

torch.save = save
main()
"""


def test_a_run_killed_while_it_writes_a_checkpoint_resumes_to_the_same_result(tmp_path, plain):
    command = [sys.executable, "-c", KILLED_WHILE_WRITING, "hydra.run.dir=killed", *QUICK]
    assert subprocess.run(command, cwd=tmp_path, env=environment()).returncode != 0
    assert torch.load(tmp_path / "killed/checkpoints/constrained.pt")["step"] == 5
    localmo(tmp_path / "resumed", *QUICK, f"trainer.resume='{tmp_path / 'killed'}'")
    assert_same_classifier(tmp_path / "resumed", plain)


def test_each_job_of_a_sweep_is_seeded_anew_and_has_its_own_folder(tmp_path, plain):
    sweep(tmp_path, *QUICK, "optimizer=adam,localmo", "seed=1,0")
    assert_same_classifier(tmp_path / "3", plain)
    assert len({(tmp_path / str(job) / "predictions.csv").read_text() for job in range(4)}) == 4


def test_a_failed_job_does_not_stop_its_sweep(tmp_path, capsys):
    with pytest.raises(SystemExit, match="1"):
        sweep(tmp_path, *UNBOUNDED, "optimizer.lr=-1,0.01")
    assert (tmp_path / "1" / "metrics.json").exists()
    errors = capsys.readouterr().err
    assert "lr must not be negative" in errors
    assert "Traceback" not in errors


def test_joblib_runs_a_sweep_in_other_processes(tmp_path, plain):
    sweep(tmp_path, *QUICK, "threads=1", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    assert_same_classifier(tmp_path / "0", plain)
    [events] = (tmp_path / "0").glob("events.*")
    assert f".{os.getpid()}." not in events.name  # TensorBoard names the file after its writer.


def test_under_torchrun_both_strategies_equal_one_process_and_only_rank_0_writes(tmp_path, plain):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    overrides = [*QUICK, "trainer.strategy=ddp,fsdp", "trainer.precision=fp32,bf16", "trainer.accumulation=2"]
    command = [*launcher, *MODULE, *overrides, "--multirun"]
    result = subprocess.run(
        command, cwd=tmp_path, env=environment(), capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("The results are in") == 4
    [folder] = tmp_path.glob("*/*/*")
    for job, tolerance in enumerate([1e-4, 2e-2] * 2):
        assert_same_classifier(folder / str(job), plain, tolerance)
        assert len(list((folder / str(job)).rglob("events.*"))) == len(list(plain.rglob("events.*")))
