"""Bringing a module's stored state and checkpoint to the present format, as they are loaded.

Formats 1 and 2 could hold a joint training, under a sparse head that no longer exists. Such a run
goes on from its backbone's weights, under the dense head.
"""

from collections.abc import Mapping
from typing import Any

from lightning_utilities.core.apply_func import apply_to_collection

from torchpic.deep.options import ModuleOptions
from torchpic.messages import InputError
from torchpic.options.declaring import declared

VERSION = 3
SEALED_SINCE = 2

State = dict[str, Any]

# What each value that is no longer accepted has become, by its option.
_REPLACED = {"training": ("joint", None), "null": ("release1", "auto")}
# Opens a digest of the outcomes from format 1, which today's cannot be compared with.
_OLD_DIGEST = "as given:"


def version_of(state: State) -> int:
    """Return the format of a stored part, and refuse one from a later release."""
    if (version := state.get("version")) not in range(1, VERSION + 1):
        raise InputError(
            "newer_format",
            f"The saved module has format version {version!r}, and this release reads up to "
            f"{VERSION}. Upgrade torchpic.",
            version=version,
        )
    return int(state["version"])


def migrated_arguments(stored: Mapping[str, Any]) -> State:
    """Return the arguments that must replace some of a checkpoint's ``hyper_parameters``."""
    return {name: new for name, (old, new) in _REPLACED.items() if stored.get(name) == old}


def migrated_module(state: State) -> State:
    """Return a module's extra state, or a saved model's ``backbone``, in the present format."""
    if (version := version_of(state)) == VERSION:
        return state

    def moved(path: str) -> str:
        return path.replace("torchpic.lightning.backbones.", "torchpic.lightning.")

    def with_known_cohort(inputs: State) -> State:
        digest = inputs.get("cohort") or ""
        is_old = version == 1 or digest.startswith(_OLD_DIGEST)
        return inputs | {"cohort": None} if is_old else inputs

    state = with_known_cohort(state) | {"recipe": apply_to_collection(state["recipe"], str, moved)}
    if state.get("fitted"):
        encoder = state["fitted"]["encoding"]
        reading = encoder and {"encoder": encoder, "options": {}}
        state["fitted"] = with_known_cohort(state["fitted"]) | {"reading": reading}
    return state


def migrated_run(checkpoint: State) -> State | None:
    """Return a checkpoint's run in the present format, and drop what it cannot go on with."""
    version, run = version_of(checkpoint["torchpic"]), checkpoint["torchpic"]["run"]
    if run is None:
        return None
    run = _run_of_format_1(run) if version == 1 else dict(run)
    stored = run["options"]
    # An option that came later was at its default. One that is then taken out may have any value.
    options = {name: option.default for name, option in declared(ModuleOptions).items()} | stored
    if version == 1 or stored.get("null") == "release1":
        # The solver's state belongs to a λ that was drawn in another way, so selection starts anew.
        run["selection"] = None
        del options["sampler"], options["dip"]
        if options["null"] in ("auto", "release1"):
            del options["null"]
    if version < 3 and run["training"]:
        run["training"] = {key: value for key, value in run["training"].items() if key != "lam"}
        if stored.get("training", "joint") == "joint":
            run["training"] = {"finished": run["training"]["finished"]}
            run["steps_per_epoch"] = None
            del options["risk_sets"], options["patience"], options["inner_share"]
            # Their rate and momentum suit the other head's steps.
            checkpoint.update(
                {key: [] for key in ("optimizer_states", "lr_schedulers") if key in checkpoint}
            )
    digests = {name: text for name, text in run["digests"].items() if _OLD_DIGEST not in text}
    return run | {"options": options, "digests": digests}


def _run_of_format_1(run: State) -> State:
    settings = run["settings"]
    return {
        "options": settings | {"unpenalized": settings["unpenalized"] or None},
        "digests": {},
        "steps_per_epoch": None,
        "training": run["joint"] and run["joint"]["progress"],
        "selection": run["selection"],
        "latest_weights": run.get("latest_weights"),
    }
