"""The commands' parser: flags from declared options, and errors of one line."""

import argparse
import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from types import UnionType
from typing import Any, NoReturn, Union, get_args, get_origin

import yaml
from jsonargparse import ActionParser, ArgumentParser, Namespace, get_loader, set_loader

from torchpic.cli._help import help_text
from torchpic.cli._old_configs import migrated, with_new_paths
from torchpic.messages import InputError, nearest_hint
from torchpic.options.declaring import declared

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
    if re.fullmatch(r"#.*", text):
        return text  # A flag's value such as #id, which YAML would take for a comment.
    settings = get_loader("yaml")(text)
    # YAML reads the key of `null: pivotal` as nothing at all.
    for section in (settings, settings.get("model") if isinstance(settings, dict) else None):
        if isinstance(section, dict) and None in section:
            section["null"] = section.pop(None)
    return migrated(settings)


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


def _alternatives(kind: Any) -> set[Any]:
    """Return the parts of an annotation, each with and without its arguments."""
    parts = get_args(kind) if get_origin(kind) in (Union, UnionType) else [kind]
    return {*parts, *map(get_origin, parts)}


def _as_one_word(words: list[str], kinds: set[Any]) -> str:
    """Return the words that follow the flag of a list as the one word that jsonargparse takes."""
    text = " ".join(words)
    if re.fullmatch(r"\{[^\s:]+:[^\s:]+(,[^\s:]+:[^\s:]+)*\}", text):
        text = text.replace(":", ": ")  # YAML would take {1:a} for a key with no value.
    try:
        value = _load_yaml(text)
    except yaml.YAMLError:
        value = text
    if flat := re.fullmatch(r"\[([^][{}\"']+)\]", text):
        # YAML fails on [*x] and [?], and would make numbers or booleans of names.
        is_yaml = isinstance(value, list) and not any(isinstance(item, dict) for item in value)
        if list[str] in kinds or not is_yaml:
            return json.dumps([name.strip() for name in flat[1].split(",") if name.strip()])
    is_mapping = isinstance(value, dict) and not kinds.isdisjoint({dict, Mapping})
    is_switch = isinstance(value, bool) and bool in kinds
    if text.startswith(("[", "{")) or is_mapping or is_switch or value is None:
        return text
    if str in kinds:
        # Where a single name is a value too, names may hold commas.
        return text if len(words) == 1 else json.dumps(words)
    return json.dumps([name for word in words for name in word.split(",") if name])


class _HelpAll(argparse.Action):
    def __call__(self, parser: Any, *_: Any) -> None:
        print(help_text(parser, parser.kinds, shown=None), end="")
        parser.exit()


class Parser(ArgumentParser):
    """Raises ``InputError`` where jsonargparse prints its whole usage and exits.

    Attributes:
        common: The keys that ``--help`` shows, in order: the options that are marked as common,
            and the flags that the command adds by ``add_flag``.
        kinds: The type of each of those flags, and of the other options, by flag.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        set_loader(_MODE, _load_yaml, exceptions=(yaml.YAMLError,))
        kwargs |= {"parser_mode": _MODE, "allow_abbrev": False}
        self.common: list[str] = []
        self.kinds: dict[str, Any] = {}
        super().__init__(*args, **kwargs)
        self.add_argument(
            "--help-all",
            action=_HelpAll,
            nargs=0,
            default=argparse.SUPPRESS,
            help="Show every flag, and exit.",
        )

    def add_flag(self, *names: str, is_common: bool = True, **settings: Any) -> None:
        """Add a flag of the command itself, with the settings of ``add_argument``."""
        action = self.add_argument(*names, **settings)
        self.kinds |= dict.fromkeys(names, settings.get("type"))
        if is_common:
            self.common.append(action.dest)

    def add_options(
        self,
        options: type,
        section: str = "",
        only: Collection[str] | None = None,
        *,
        has_defaults: bool = True,
    ) -> None:
        """Add a flag and a YAML key for each option of a set.

        Args:
            only: The names of the options to add, if not all.
            has_defaults: If false, an option that is not given is ``None``, and the section has
                no flag of its own.
        """
        if section and has_defaults:
            text = f"A YAML file, or a mapping, of the --{section}.* options."
            self.add_argument(f"--{section}", action=ActionParser(ArgumentParser()), help=text)
        for name, option in declared(options).items():
            if only is None or name in only:
                self.add_flag(
                    f"--{section}.{name}" if section else f"--{name}",
                    type=option.kind if has_defaults else option.kind | None,
                    default=option.default if has_defaults else None,
                    help=option.help.replace("%", "%%"),
                    is_common=option.is_common,
                )

    def note_options(self, options: type, section: str) -> None:
        """Take note of a set of options whose flags came from the signature of a class."""
        for name, option in declared(options).items():
            self.kinds[f"--{section}.{name}"] = option.kind
            if option.is_common:
                self.common.append(f"{section}.{name}")

    def parse_args(self, args: Any = None, *rest: Any, **named: Any) -> Namespace:  # type: ignore[override]
        """Parse a command line, in which a list may be given as ``[a,b]``, ``a,b`` or ``a b``."""
        words = None if args is None else [*self._with_lists_joined(with_new_paths([*args]))]
        return super().parse_args(words, *rest, **named)

    def format_help(self, formatter: object = None) -> str:
        """Return the help of the common flags."""
        return help_text(self, self.kinds, [*self.common, "config", "help_all"])

    def _with_lists_joined(self, argv: Sequence[str]) -> Iterator[str]:
        words = list(argv)
        # A word after a list could be a positional argument, so there a list is a single word.
        longest = 1 if any(not action.option_strings for action in self._actions) else None
        while words:
            flag, has_value, value = (word := words.pop(0)).partition("=")
            kinds = _alternatives(self.kinds.get(flag))
            if not kinds & {list, Sequence}:
                yield word
                continue
            parts = [value]
            if not has_value:
                parts = [*takewhile(lambda word: not word.startswith("--"), words)][:longest]
                del words[: len(parts)]
            yield flag
            if parts:
                yield _as_one_word(parts, kinds)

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
        moved = [dest for dest in known if dest.rpartition(".")[2] == name.rpartition(".")[2]]
        choices = moved or {*known, *(dest.partition(".")[0] for dest in known)}
        hint = nearest_hint(key, [dashes + choice for choice in choices])
        if moved and not hint:
            hint = f" Did you mean {dashes + moved[0]!r}?"
        return f"There is no option {key!r}.{hint}"
