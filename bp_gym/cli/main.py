"""Parse the flags, run the command, and turn bad input into a message."""

import codecs
import dataclasses
import inspect
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import tyro

import bp_gym
from bp_gym.agents.compatibility import ignore_torchscript_warning, report_unsupported_layers
from bp_gym.cli.commands import Bench, Compile, Demo, Evaluate, Explain, Render, Reproduce
from bp_gym.cli.training import add_model_flag, run_training
from bp_gym.errors import BpGymError
from bp_gym.options import ScenarioOptions
from bp_gym.train.config import CONFIGS

_COMMANDS: dict[str, Any] = {
    "demo": Demo,
    **{f"train {config.trainer}": config for config in CONFIGS},
    "evaluate": Evaluate,
    "reproduce": Reproduce,
    "render": Render,
    "explain": Explain,
    "bench": Bench,
    "compile": Compile,
}
_FLAG_STYLE = (tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone)
_LISTS = (
    "--network",
    "--agents",
    "--schemes",
    "--tasks",
    "--nodes",
    "--runs",
    "--loads",
    "--metrics",
    "--table-columns",
)
# Without a value, these flags mean True, as --quality does.
_YES_OR_NO = ("--header", "--counts", "--comments", "--flows-header", "--flows-comments", "--wired", "--two-way")
_OPTIONS_SHOWN_WITH_TRUE = ("header", "counts", "comments", "flows_header", "flows_comments", "quality")
_PLAIN = {"÷": "/", "×": "x", "–": "-", "−": "-", "±": "+-", "λ": "lambda", "π": "pi", "…": "..."}
_OPTION_NAMES = "|".join(field.name for field in dataclasses.fields(ScenarioOptions))
_KEYWORD = re.compile(rf"\b({_OPTION_NAMES})=(-?\d[\d.e+]*\b|\w+|'[^']*')?")


def main(arguments: Sequence[str] | None = None) -> None:
    codecs.register_error("spelled", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="spelled")
    try:
        with warnings.catch_warnings(), ignore_torchscript_warning(), report_unsupported_layers():
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
            _dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except BrokenPipeError:
        sys.exit(1)
    except (BpGymError, OSError, MemoryError) as error:
        cause = str(error) or "Out of memory. Use a smaller network or fewer slots."
        _say("\n".join([f"error: {cause}", *getattr(error, "__notes__", ())]))
        sys.exit(1)
    except KeyboardInterrupt:
        _say("interrupted. To go on, repeat the command with the same --out (and --resume, for training).")
        sys.exit(130)


def _dispatch(arguments: list[str]) -> None:
    if arguments == ["--version"]:
        print(bp_gym.__version__)
        return
    name = next((name for name in _COMMANDS if name.split() == arguments[: len(name.split())]), None)
    if name is None:
        _list_commands(arguments)
        return
    lists = _LISTS + ("--instances",) * (name == "evaluate")  # elsewhere it is a count
    flags = _gathered(arguments[len(name.split()) :], lists)
    command_class = _COMMANDS[name]
    is_training = command_class in CONFIGS
    flag_class = _own_flags_first(add_model_flag(command_class) if is_training else command_class)
    command = tyro.cli(flag_class, args=flags, prog=f"bp-gym {name}", config=_FLAG_STYLE)
    if not is_training:
        command.run()
        return
    # The parser passes every field, but a run inherits the options that have no flag.
    flag_names = {word[2:].partition("=")[0].replace("-", "_") for word in flags if word.startswith("--")}
    run_training(command_class, {name: value for name, value in vars(command).items() if name in flag_names})


def _own_flags_first(command: Any) -> Any:
    """A dataclass lists inherited fields first, which would bury the common flags in --help."""
    names = [name for parent in command.__mro__ for name in inspect.get_annotations(parent)]
    fields = {name: command.__dataclass_fields__[name] for name in names if name in command.__dataclass_fields__}
    kinds = {
        name: Annotated[bool | None, tyro.conf.FlagConversionOff]
        for name in fields
        if f"--{name.replace('_', '-')}" in _YES_OR_NO
    }
    body = {"__dataclass_fields__": fields, "__annotations__": kinds, "__doc__": command.__doc__}
    return type(command.__name__, (command,), body)


def _gathered(flags: list[str], lists: tuple[str, ...]) -> list[str]:
    """A repeated list flag adds to the list. The parser would keep only its last values."""
    groups: list[list[str]] = [[]]
    current = groups[0]
    for word in flags:
        flag, equals, value = word.partition("=")
        if flag in lists + _YES_OR_NO:
            if not any(group[:1] == [flag] for group in groups):
                groups.append([flag])
            current = next(group for group in groups if group[:1] == [flag])
            current += [value] * bool(equals)
        elif word.startswith("--"):
            groups.append(current := [word])
        else:
            current.append(word)
    for group in groups:
        if group == ["--quality"]:
            group.append("true")
        if group and group[0] in _YES_OR_NO:
            group[1:] = [word.capitalize() for word in group[1:]] or ["True"]
    return [word for group in groups for word in group]


def _spelled(error: UnicodeError) -> tuple[str, int]:
    """For characters that the terminal's code page lacks."""
    assert isinstance(error, UnicodeEncodeError)
    return "".join(
        _PLAIN.get(letter, ascii(letter)[1:-1]) for letter in error.object[error.start : error.end]
    ), error.end


def _list_commands(arguments: list[str]) -> None:
    names = [name for name in _COMMANDS if name.split()[0] in arguments[:1]] or list(_COMMANDS)
    listed = "\n".join(f"  {name:{max(map(len, names))}}  {_COMMANDS[name].__doc__.splitlines()[0]}" for name in names)
    usage = f"usage: bp-gym COMMAND [--help] [FLAGS]\n\n{listed}"
    if arguments and not {"-h", "--help"} & set(arguments):
        raise BpGymError(f"{' '.join(arguments[:2])!r} is not a command.\n\n{usage}")
    print(f"Backpressure routing in wireless multi-hop networks, for reinforcement learning.\n\n{usage}")


def _say(message: str) -> None:
    """The library's messages name keyword arguments. Here they are flags."""

    def flag(match: re.Match[str]) -> str:
        value = match[2] if match[2] and (match[2] != "True" or match[1] in _OPTIONS_SHOWN_WITH_TRUE) else ""
        return f"--{match[1].replace('_', '-')} {value}".rstrip()

    print(f"bp-gym: {_KEYWORD.sub(flag, message)}", file=sys.stderr)
