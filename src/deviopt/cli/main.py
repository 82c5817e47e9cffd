"""`deviopt <command> key=value ...`. Heavy imports wait until a command runs."""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any

from deviopt import __version__
from deviopt.cli import config_folder
from deviopt.runtime.memory import reuse_memory

COMMANDS = {
    "demo": "train a small solver on a real CT slice, and see what it gains",
    "train": "train a learned solver, then test it",
    "evaluate": "race solvers on the same problems and write a report",
    "reconstruct": "turn a measured scan into an image",
}
_USAGE = "\n".join(
    [
        "usage: deviopt <command> [key=value ...]\n",
        *(f"  {name:<13}{purpose}" for name, purpose in COMMANDS.items()),
        "\n`deviopt <command> --help` lists a command's settings; `--version` prints the version.",
    ]
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input ends in one line and exit status 2."""
    command, *overrides = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if "--version" in (command, *overrides):
        print(f"deviopt {__version__}")
    elif command in ("-h", "--help"):
        print(_USAGE)
    elif command not in COMMANDS:
        _fail(f"There is no command {command!r}. Choose one of {', '.join(COMMANDS)}.")
    else:
        if command == "reconstruct":  # huge pages make fresh volumes cheap; PyTorch reads this once
            os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
        try:
            with _errors_in_one_line():
                _launch(command, overrides)
        except KeyboardInterrupt:
            sys.exit(130)


def run_job(config: Any) -> None:
    """One Hydra job, which may be in another process or on another machine."""
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    from omegaconf import OmegaConf, open_dict

    from deviopt.cli import build
    from deviopt.cli.unused import refuse_unused
    from deviopt.storage import migrations
    from deviopt.storage.files import inputs_noted

    reuse_memory()
    # In a sweep Hydra must see a failure, so that it names the job and runs the others.
    with nullcontext() if build.is_sweep() else _errors_in_one_line(), inputs_noted():
        given: Any = OmegaConf.to_container(config)
        with open_dict(config):
            config.merge_with(migrations.config(given))
        build.import_user_modules(build.modules_named_in(config))
        refuse_unused(config)
        import_module(f"deviopt.cli.{config.command}").run(config)


def _launch(command: str, overrides: list[str]) -> None:
    from unittest.mock import patch

    import hydra

    from deviopt.cli.overrides import flags_last, quote_paths, without_groups

    overrides = flags_last(quote_paths(overrides))
    overrides = without_groups(overrides) if command == "reconstruct" else overrides
    with (
        patch.object(sys, "argv", [sys.argv[0], *overrides]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),  # so that Hydra passes errors on
        # Python 3.14 checks that every help is a string, and one of Hydra's is not.
        patch("argparse.ArgumentParser._check_help", create=True),
    ):
        hydra.main(str(config_folder()), command, version_base="1.3")(run_job)()


@contextmanager
def _errors_in_one_line() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if os.environ.get("DEVIOPT_TRACEBACK") or (message := _explain(error)) is None:
            raise
        _fail(message)


def _explain(error: BaseException) -> str | None:
    """The message of an error that the user's input caused, or None for a bug."""
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    from deviopt.errors import InputError

    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, InputError):
            return str(cause)
        cause = cause.__cause__
    if not isinstance(error, HydraException | OmegaConfBaseException):
        return None
    message = str(error).partition("Config search path")[0]
    if str(getattr(error, "missing_cfg_file", "")).startswith("solver/"):
        message += "(A classical solver has nothing to learn. To race one, write solvers=[name].)"
    return message


def _fail(message: str) -> None:
    print(f"error: {' '.join(message.split())}", file=sys.stderr)
    sys.exit(2)
