"""The optimizer's state as plain data.

Everything that is not a parameter's own state travels inside the first parameter group, the one
place that `torch.load(weights_only=True)`, `torch.distributed.checkpoint` and Accelerate all keep.

A distributed checkpoint restores only the entries that a new optimizer has too, and refuses a file that
lacks one of those. So no later format may add an entry. What it adds goes into one JSON string, `"run"`.
"""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..._method.audit import FlatTest, MovingTest
from ..._method.estimate import FStarEstimator, LevelEstimate, RunningEstimate
from ..._method.minibatch import Averages
from ..._method.run import Run
from ...constraints._numerics.precision import working_dtype
from ..gradients import real
from ..rates import DEFAULT_CAP
from ..state import Group
from .adams_state import is_adams, read_adams
from .saved_sets import decode_set, encode_set

FORMAT_VERSION = 2

# Live groups carry these too, because a flattened distributed checkpoint restores only their keys.
SAVED_KEYS = {"format_version": FORMAT_VERSION, "run": None}
# The groups' options that format 1 lacks, with the values that continue a run of that format.
_LATER_OPTIONS: dict[str, Any] = {
    "fused": None,
    "geometry": "adam",
    "polyak": True,
    "default_lr": DEFAULT_CAP,
    "amsgrad": False,
    "maximize": False,
    "decoupled_weight_decay": True,
}
# Of the fields of `Averages`, where they differ.
_STORED_NAMES = {"uncapped": "granted"}
# The fields of `Run` that say what the loss is worth.
_AUDIT = ("estimator_given", "fixed_steps", "fallback")
_TESTS = {"flat_test": FlatTest, "moving_test": MovingTest}
_OWN_ESTIMATORS: dict[str, type[FStarEstimator]] = {c.__name__: c for c in (RunningEstimate, LevelEstimate)}


def encode_groups(groups: Sequence[Group], run: Run) -> list[Group]:
    encoded, additions = [], []
    for group in groups:
        constraint, exact_set = encode_set(group["constraint"])
        # An empty dict keeps an option's key, and is no entry to a distributed checkpoint.
        encoded.append(
            {**group, "constraint": constraint, **{name: {} for name in _LATER_OPTIONS}, **SAVED_KEYS}
        )
        additions.append({"exact_set": exact_set, **{name: group[name] for name in _LATER_OPTIONS}})
    averages = {_STORED_NAMES.get(name, name): v for name, v in dataclasses.asdict(run.averages).items()}
    estimator = {"class": type(run.estimator).__name__, "state": run.estimator.state_dict()}
    audit = {name: getattr(run, name) for name in _AUDIT}
    audit.update({name: dataclasses.asdict(getattr(run, name)) for name in _TESTS})
    try:
        encoded[0]["run"] = json.dumps(
            {**averages, "estimator": estimator, "groups": additions, "audit": audit}
        )
    except TypeError as error:
        raise TypeError(
            f"An estimator's state_dict may hold only numbers, strings, lists and dicts. {error}."
        ) from None
    return encoded


class Decoded(NamedTuple):
    groups: list[Group]
    state: dict[Tensor, dict[str, Any]]
    run: Run


def decode(state_dict: dict[str, Any], live: Sequence[Group], own: Run) -> Decoded:
    """Unpack a saved state, or refuse it if it does not fit the optimizer whose groups are `live`."""
    estimator = own.estimator
    if is_adams(state_dict):
        fresh = Run(
            estimator if own.estimator_given else type(estimator)(), estimator_given=own.estimator_given
        )
        return Decoded(*read_adams(state_dict, live), fresh)
    groups, run = _decode_groups(state_dict.get("param_groups", []), live)
    audit = run.pop("audit", None)
    saved, state = run.pop("estimator"), _decode_state(state_dict, live)
    if saved["class"] != type(estimator).__name__:
        if saved["class"] not in _OWN_ESTIMATORS or type(estimator) not in _OWN_ESTIMATORS.values():
            raise ValueError(f"The state was saved with estimator={saved['class']}(...). Pass the same.")
        estimator = _OWN_ESTIMATORS[saved["class"]]()
    estimator.load_state_dict(saved["state"])
    if audit is None:
        return Decoded(groups, state, _run_of_format_1(estimator, run, own.estimator_given))
    audit.update({name: test(**audit[name]) for name, test in _TESTS.items()})
    return Decoded(groups, state, Run(estimator, _averages(run), **audit))


def upgrade_pickle(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled optimizer's attributes, in today's form."""
    state = dict(state)
    if "_estimator" in state:
        state["_run"] = _run_of_format_1(state.pop("_estimator"), vars(state["_run"]), False)
    for options in (state["defaults"], *state["param_groups"]):
        options.update({**_LATER_OPTIONS, **options, **SAVED_KEYS})
    return state


def _run_of_format_1(estimator: FStarEstimator, stored: dict[str, Any], estimator_given: bool) -> Run:
    averages = _averages(stored)
    given = estimator_given or type(estimator) not in _OWN_ESTIMATORS.values()
    return Run(estimator, averages, given, flat_test=FlatTest(passed=averages.step > 0))


def _averages(stored: dict[str, Any]) -> Averages:
    names = {stored: name for name, stored in _STORED_NAMES.items()}
    return Averages(**{names.get(name, name): value for name, value in stored.items()})


def _decode_groups(saved: Sequence[Group], live: Sequence[Group]) -> tuple[list[Group], dict[str, Any]]:
    """The groups with their sets rebuilt, and the run's state."""
    version = saved[0].get("format_version") if saved else None
    if version is None:
        raise ValueError(
            "This state was not saved by LocalLMO, Adam or AdamW. Load only the weights, and start a "
            "new optimizer."
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This optimizer state has format version {version}, but this torch_localmo reads versions up to "
            f"{FORMAT_VERSION}. Upgrade torch_localmo."
        )
    sizes = [[len(group["params"]) for group in groups] for groups in (saved, live)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"The state's groups hold {sizes[0]} parameters and this optimizer's {sizes[1]}. "
            "Build the optimizer as it was built for the saved run."
        )
    run, groups = json.loads(saved[0]["run"]), []
    for group, own, added in zip(saved, live, run.pop("groups", [{}] * len(live)), strict=True):
        # Format 1 says nothing on how to compute the step, so the caller's choice stands.
        options = {**_LATER_OPTIONS, "fused": own["fused"], **added}
        constraint = decode_set(group["constraint"], options.pop("exact_set", None), own["constraint"])
        groups.append({**group, **options, "constraint": constraint, **SAVED_KEYS})
    return groups, run


def _decode_state(state_dict: dict[str, Any], live: Sequence[Group]) -> dict[Tensor, dict[str, Any]]:
    """Copy each parameter's state. torch's own loader would alias it, and round it to 16-bit weights."""
    state = {}
    for saved, own in zip(state_dict["param_groups"], live, strict=True):
        for key, param in zip(saved["params"], own["params"], strict=True):
            if (record := state_dict["state"].get(key)) is None:
                continue
            if "exp_avg" in record and record["exp_avg"].shape != real(param).shape:
                raise ValueError(
                    f"The state of parameter {key} has shape {tuple(record['exp_avg'].shape)}, but the "
                    f"parameter has {tuple(param.shape)}. Build the model as for the saved run."
                )
            place = param.device, working_dtype(real(param).dtype)
            state[param] = {
                k: v.to(*place, copy=True) if isinstance(v, Tensor) else v for k, v in record.items()
            }
    return state
