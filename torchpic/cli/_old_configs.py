"""Migrating the config of an earlier release, as it is loaded."""

from typing import Any

from torchpic.messages import Note, warn

_MOVED, _NOW_IN = "torchpic.lightning.backbones.", "torchpic.lightning."


def migrated(settings: Any) -> Any:
    """Return a config with today's names, and warn if its numbers may differ from before."""
    settings = with_new_paths(settings)
    if not isinstance(settings, dict):
        return settings
    if isinstance(model := settings.get("model"), dict):
        _replace(model, "training", "joint", "dense")
    # The settings of a study have no section for the model.
    _replace(model if isinstance(model, dict) else settings, "null", "release1", "auto")
    return settings


def _replace(section: dict[str, Any], name: str, removed: str, successor: str) -> None:
    if section.get(name) == removed:
        section[name] = successor
        text = (
            f"The config sets {name} to {removed!r}, which has been removed. This run uses "
            f"{successor!r}, so its numbers may differ from the earlier run's."
        )
        warn(Note("removed_option", text, option=name))


def with_new_paths(value: Any) -> Any:
    """Return settings, or the words of a command line, with each moved class at its new path."""
    if isinstance(value, dict):
        return {key: with_new_paths(part) for key, part in value.items()}
    if isinstance(value, list):
        return [*map(with_new_paths, value)]
    return value.replace(_MOVED, _NOW_IN) if isinstance(value, str) else value
