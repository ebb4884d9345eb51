"""The commands' parser, with errors of one line and the nearest match for a misspelt key."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import ArgumentParser, Namespace, get_loader, set_loader

from torchpic.messages import InputError, nearest_hint

_MODE = "torchpic_yaml"
_UNKNOWN_KEY = (
    r"[Uu]nrecognized arguments: (?P<key>--[^\s=]+)",
    r"Group '(?P<group>[^']+)' does not accept (?:option|nested key) '(?P<key>[^']+)'",
    r"(?:Option|Key) '(?P<key>[^']+)' is not (?:accepted|expected)",
)
_WRONG_CLASS = (
    r"Import path (?P<path>\S+) does not correspond to a subclass",
    r"Import path does not correspond to a subclass.* Given value: (?P<path>\S+)",
)
# A run is the same run under any value of these.
_OF_NO_EFFECT = ("config", "out", "ckpt_path", "block_size", "jobs", "progress", "quick")
_WRONG_VALUE = re.compile(
    r'.*?Parser key "(?P<key>[^"]+)": Does not validate .*? Errors: - (?P<causes>.*?) '
    r"Given value type: .*? Given value: (?P<value>.*)"
)


def _load_yaml(text: str) -> Any:
    settings = get_loader("yaml")(text)
    # YAML reads the key of `null: pivotal` as nothing at all.
    for section in (settings, settings.get("model") if isinstance(settings, dict) else None):
        if isinstance(section, dict) and None in section:
            section["null"] = section.pop(None)
    return settings


def _plainer(message: str) -> str:
    """Keep the cause of a refused value, without the list of the types that were tried."""
    found = _WRONG_VALUE.fullmatch(message)
    if found is None:
        return message
    key, value = found["key"], found["value"]
    causes = [cause for cause in found["causes"].split(" - ") if "NoneType" not in cause]
    if causes in (["Expected a <class 'list'>"], ["Expected a <class 'collections.abc.Sequence'>"]):
        return f"{key} is {value!r}, but it must be a list, such as [{value}]."
    cause = re.sub(r"<class '([\w.]+)'>", r"\1", "; ".join(causes)).replace(
        "typing.Literal", "choice of "
    )
    shown = "" if "(" in value or "{" in value else f" {value!r}"
    return f"{key} does not take the value{shown}: {cause}"


class Parser(ArgumentParser):
    """Raises ``InputError`` where jsonargparse prints its whole usage and exits."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        set_loader(_MODE, _load_yaml, exceptions=(yaml.YAMLError,))
        kwargs |= {"parser_mode": _MODE, "allow_abbrev": False}
        super().__init__(*args, **kwargs)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """Raise the message on one line."""
        whole = " ".join(message.split())
        message = _plainer(whole)
        for pattern in _UNKNOWN_KEY:
            if found := re.search(pattern, message):
                key = ".".join(filter(None, (found.groupdict().get("group"), found["key"])))
                raise InputError("unknown_option", self._unknown(key), option=key) from None
        for pattern in _WRONG_CLASS:
            if found := re.search(pattern, whole):
                raise InputError("wrong_class", message, path=found["path"]) from None
        raise InputError("bad_option", message) from None

    def config_to_keep(self, config: Namespace, argv: Sequence[str], out: Path) -> str | None:
        """Return the name of the run's config if ``--config`` reads that very file.

        It then stands for the config that the run would write, so no flag may change a setting.
        """
        saved = out / "config.yaml"
        given = [Path(path.absolute) for path in config.config or ()]
        if not (saved.exists() and any(map(saved.samefile, given))):
            return None
        whole, alone = (
            {key: value for key, value in parsed.as_dict().items() if key not in _OF_NO_EFFECT}
            for parsed in map(self.parse_args, (list(argv), ["--config", str(saved)]))
        )
        if whole != alone:
            text = f"--config is {str(saved)!r}, which a run with other settings would replace."
            text += " Change --out, or put the settings in that file."
            raise InputError("output_replaces_input", text, option="config", path=str(saved))
        return saved.name

    def _unknown(self, key: str) -> str:
        dashes = "--" if key.startswith("--") else ""
        known = [action.dest for action in self._actions if action.option_strings]
        name = key.removeprefix("--")
        # The right name in the wrong section is a likelier slip than a far-off spelling.
        moved = [one for one in known if one.rpartition(".")[2] == name.rpartition(".")[2]]
        choices = moved or {*known, *(one.partition(".")[0] for one in known)}
        hint = nearest_hint(key, [dashes + choice for choice in choices])
        if moved and not hint:
            hint = f" Did you mean {dashes + moved[0]!r}?"
        return f"There is no option {key!r}.{hint}"
