import shutil
from pathlib import Path
from unittest import mock

import pytest
import torch
from events import read_scalars
from plain_loop import assert_same_weights, batches, loss_on
from trainings import fit, trained

from torch_localmo.experiments.errors import InputError


def interrupt(folder, after, **options):
    with pytest.raises(KeyboardInterrupt):
        fit(folder, stop_after=after, **options)


@pytest.mark.filterwarnings("ignore:Detected call of `lr_scheduler")
@pytest.mark.parametrize("optimizer", ["localmo", "adam"])
@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_a_run_interrupted_twice_resumes_to_the_same_result(tmp_path, optimizer, precision):
    options = {"optimizer": optimizer, "precision": precision, "dropout": 0.2, "accumulation": 2}
    interrupt(tmp_path / "first", 15, **options)
    interrupt(tmp_path / "second", 3, resume=tmp_path / "first", **options)
    resumed, history = fit(tmp_path / "third", resume=tmp_path / "second", stop_after=14, **options)
    unbroken, unbroken_history = fit(**options)
    assert_same_weights(resumed.model, unbroken.model, 0)
    assert history == unbroken_history


def test_one_command_starts_and_restarts_a_run_in_its_own_folder(tmp_path):
    interrupt(tmp_path, 9, resume=tmp_path, log_every=1)
    assert_same_weights(trained(tmp_path, resume=tmp_path, log_every=1, stop_after=7), trained(), 0)
    assert list(read_scalars(tmp_path / "train")["loss/loss"]) == list(range(1, 13))


def test_a_checkpoint_of_format_1_opens_whole_and_training_goes_on(tmp_path):
    """The fixture is what `fit(folder, stop_after=7)` left. It must never be written anew."""
    fixture = Path(__file__).parents[1] / "fixtures" / "checkpoint_format_1.pt"
    (tmp_path / "checkpoints").mkdir()
    shutil.copy(fixture, tmp_path / "checkpoints" / "train.pt")
    saved = torch.load(fixture, weights_only=True)

    opened = fit(resume=tmp_path, steps=5)[0]
    torch.testing.assert_close(dict(opened.model.state_dict()), saved["model"], rtol=0, atol=0)
    assert opened.method.scheduler.last_epoch == 5

    training, history = fit(resume=tmp_path, stop_after=7)
    assert training.method.optimizer.stats.step == 12
    assert history[:1] == saved["history"]
    assert history[-1]["loss"] < history[0]["loss"]


def test_a_write_that_fails_halfway_leaves_the_last_checkpoint_whole(tmp_path):
    def fill_the_disk(content, file):
        file.write(b"half")
        raise OSError("No space left on device")

    interrupt(tmp_path, 7)
    with mock.patch.object(torch, "save", fill_the_disk), pytest.raises(OSError, match="No space"):
        fit(tmp_path, resume=tmp_path)
    assert [path.name for path in (tmp_path / "checkpoints").iterdir()] == ["train.pt"]
    assert_same_weights(trained(resume=tmp_path, stop_after=7), trained(), 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "seed is 0, but this run's is 1"),
        ({"batch_size": 5}, "trainer.batch_size is 11"),
        ({"optimizer": "adam"}, "optimizer is LocalLMO"),
        ({"recipe": {"bound": 0.2}}, "bound is 0.1, but this run's is 0.2"),
        ({"steps": 3}, "at step 12"),
    ],
)
def test_another_recipe_is_refused(tmp_path, options, message):
    fit(tmp_path, recipe={"bound": 0.1})
    with pytest.raises(InputError, match=message):
        fit(resume=tmp_path, **options)


def test_a_missing_damaged_or_newer_checkpoint_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no checkpoints"):
        fit(resume=tmp_path)
    fit(tmp_path)
    path = tmp_path / "checkpoints" / "train.pt"
    torch.save({**torch.load(path), "format_version": 2}, path)
    with pytest.raises(InputError, match=r"checkpoint format 2.*Upgrade"):
        fit(resume=tmp_path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="is damaged"):
        fit(resume=tmp_path)


def test_the_average_is_validated_and_handed_over_and_resumes(tmp_path):
    interrupt(tmp_path, 7, average=True)
    training, history = fit(resume=tmp_path, average=True)
    unbroken, unbroken_history = fit(average=True)
    assert_same_weights(training.model, unbroken.model, 0)
    assert history == unbroken_history
    rows = batches(4).flatten(0, 1)
    assert history[-1]["loss"] == loss_on(training.model, rows).item()
    training.method.optimizer.train()
    assert history[-1]["loss"] != loss_on(training.model, rows).item()
