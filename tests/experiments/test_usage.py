"""What the command answers before it runs anything, and where its output goes."""

import io
import os
import shlex
import sys
from importlib.metadata import version
from unittest import mock

import pytest
from command import localmo
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from torch_localmo.experiments.catalogue import CONFIGS, groups, keys_of
from torch_localmo.experiments.cli import main
from torch_localmo.experiments.overrides import split_flags
from torch_localmo.experiments.usage import check_usage

TWO_D = ("experiment=two_d", "experiment.steps=3", "experiment.G=[1]")
COLUMNS = "data.label=COLUMN data.sensitive=COLUMN"


def run(line):
    with mock.patch.object(sys, "argv", ["localmo", *shlex.split(line)]):
        main()


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("steps=100", "trainer.steps=100"),
        ("+steps=10 +bound=0.01", "trainer.steps=10 fairness.bound=0.01"),
        ("-m ++trainer.step=1,2", "-m trainer.steps=1,2"),
        ("--steps 100 --lr=0.1", "trainer.steps=100 optimizer.lr=0.1"),
        ("experiment=two_d steps=5", "experiment=two_d experiment.steps=5"),
        ("experiment=fronteir", "experiment=frontier"),
        ("optimizer.beta=[0.8,0.9]", "'+optimizer.betas=[0.8,0.9]'"),
        (
            "data.path=a.csv data.label=y data.sensitive=s",
            "data=csv data.path=a.csv data.label=y data.sensitive=s",
        ),
        ("data=german data.path=a.csv", f"data=csv data.path=a.csv {COLUMNS}"),
        ("'my loans.xlsx'", f"data=csv 'data.path=my loans.xlsx' {COLUMNS}"),
        ("data=loans.csv", f"data=csv data.path=loans.csv {COLUMNS}"),
        ("predict a.csv classifier=m", "experiment=predict data.path=a.csv experiment.classifier=m"),
        ("help", "--help"),
    ],
)
def test_a_slip_is_answered_with_the_command_that_was_meant(typed, meant):
    with pytest.raises(SystemExit) as stop:
        run(typed)
    assert stop.value.code.partition("Did you mean: ")[2] == f"localmo {meant}"


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("+trainer.epochs=3", "trainer.epochs is not a setting. localmo --help"),
        ("constraint=none +constraint.radius=3", "only of constraint=l1_ball"),
        ("fairness=0.05", "the options are demographic_parity"),
        ("data.label=Loan Status", "put quotes around the two"),
        ("'seed=a(b'", "cannot be read as key=value"),
    ],
)
def test_a_slip_with_no_clear_meaning_is_named(typed, message):
    with pytest.raises(SystemExit, match=message):
        run(typed)


@pytest.mark.parametrize(
    "line",
    [
        "+optimizer.betas=[0.8,0.9] +optimizer.eps=1e-6",
        "optimizer=adam +optimizer.amsgrad=true",
        "+model.spectral_radius=3 model.hidden.0=8",
        "constraint.name=box ~constraint.radius +constraint.lower=0",
        "fairness=none fairness.name=equalized_odds +fairness.bound=0.1",
        "+run=3 seed=${run} +hydra.job.env_set.A=1 --cfg job",
    ],
)
def test_a_key_that_something_reads_may_be_added(line):
    overrides, flags = split_flags(line.split())
    check_usage(overrides, flags)
    with initialize_config_module(CONFIGS, version_base="1.3"):
        assert compose("config", overrides).experiment.name == "fairness"


@pytest.mark.parametrize("experiment", groups()["experiment"])
def test_the_help_shows_each_key_that_hydra_composes(experiment, capsys):
    def leaves(node, prefix=""):
        for name, child in node.items():
            yield from leaves(child, f"{prefix}{name}.") if isinstance(child, dict) else [prefix + name]

    with initialize_config_module(CONFIGS, version_base="1.3"):
        keys = list(leaves(OmegaConf.to_container(compose("config", [f"experiment={experiment}"]))))
    run(f"experiment={experiment} --help")
    text = capsys.readouterr().out
    assert [key for key in keys if f"  {key}=" not in text and not key.endswith(".name")] == []
    assert "${" not in text
    for explanation in keys_of({"experiment": experiment})["trainer.resume"], "experiment.classifier=":
        assert explanation in text


def test_the_version_is_the_packages(capsys):
    run("--version")
    assert capsys.readouterr().out == f"localmo {version('torch-localmo')}\n"


def test_a_closed_pipe_loses_neither_the_results_nor_the_log(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    pipe = io.TextIOWrapper(io.FileIO(writing, "w"), encoding="ascii", line_buffering=True)
    with pipe, mock.patch.object(sys, "stdout", pipe):
        assert localmo(tmp_path / "Größe", *TWO_D, "trainer.steps=9")
    log = (tmp_path / "Größe" / "localmo.log").read_text(encoding="utf-8")
    assert f"The results are in {tmp_path / 'Größe'}" in log
    assert "experiment=two_d does not use trainer.steps" in log


def test_the_log_of_a_folder_that_stays_holds_the_error(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(SystemExit):
        localmo(tmp_path, *TWO_D, "seed=-1")
    assert "seed=-1 must be a whole number" in (tmp_path / "localmo.log").read_text(encoding="utf-8")
