"""The entry point: from arguments to a command, and from its outcome to an exit status."""

from __future__ import annotations

import argparse
import importlib
import logging
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from fem_inverse._version import __version__
from fem_inverse.cli.commands import COMMANDS
from fem_inverse.cli.commands.shared import OF_A_RUN, OUT
from fem_inverse.cli.demo import add_names, run_demo
from fem_inverse.cli.launcher import launched_rank
from fem_inverse.cli.settings import Command, Setting, complaint, positive, switch
from fem_inverse.cli.stack import NO_STACK, StackError, require_sound_stack
from fem_inverse.core.errors import Caution, FemInverseError, InputError, Interrupted, NotConverged

BROKEN_STACK, BAD_INPUT, NOT_CONVERGED, STOPPED = 1, 2, 3, 143
_TIMEOUT = Setting("timeout", positive, "SECONDS", "how long to wait for each set of trials", default=120)


def _is_first_rank() -> bool:
    if "mpi4py.MPI" in sys.modules and (world := sys.modules["mpi4py.MPI"].COMM_WORLD).size > 1:
        return world.rank == 0
    # Starting MPI only to print the help would take too long, and under a foreign launcher every rank is 0.
    return launched_rank() == 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def _print_message(self, message: str, file: Any = None) -> None:
        if _is_first_rank():
            super()._print_message(message, file)


def _add(parser: argparse.ArgumentParser, setting: Setting) -> None:
    text = setting.help + (f" (default: {setting.default})" if setting.default else "")
    if setting.positional:
        parser.add_argument(setting.name, metavar=setting.metavar, help=text)
    elif setting.convert is switch:
        parser.add_argument(setting.flag, action="store_true", default=None, help=text)
    else:
        parser.add_argument(
            setting.flag, metavar=setting.metavar, action="append", required=setting.required, help=text
        )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fem-inverse",
        description="Inverse problems on DOLFINx, PETSc and MPI. Every command also runs under mpiexec.",
        epilog="Exit status: 0 done, 1 faulty installation, 2 bad input, 3 not converged, 143 stopped by SIGTERM.",
    )
    parser.add_argument("--version", action="version", version=f"fem-inverse {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, summary: str, settings: Sequence[Setting]) -> argparse.ArgumentParser:
        # Abbreviated flags would break whenever a new flag shares their beginning.
        command = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for setting in settings:
            _add(command, setting)
        command.add_argument("--quiet", action="store_true", help="show no progress")
        return command

    for command in COMMANDS.values():
        add_command(command.name, command.summary, command.settings)
    add_command("run", "repeat a run from its case file", OF_A_RUN).add_argument("case", metavar="CASE.toml")
    demo = add_command("demo", "run a demo on synthetic data", [OUT])
    add_names(demo)
    summary = "show the installation and name its faults"
    _add(subparsers.add_parser("doctor", help=summary, description=summary, allow_abbrev=False), _TIMEOUT)
    return parser


def _attach_negative_values(arguments: Sequence[str]) -> list[str]:
    """argparse takes the value in `--velocity -y,x` or `--guess -1e-3` for a flag."""
    joined: list[str] = []
    for argument in arguments:
        if re.match(r"-(?!h$)[^-]", argument) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += "=" + argument
        else:
            joined.append(argument)
    return joined


def _converted(settings: Sequence[Setting], arguments: argparse.Namespace) -> dict[str, Any]:
    values = {}
    for setting in settings:
        if (given := getattr(arguments, setting.name, None)) is not None:
            texts = given if isinstance(given, list) and not setting.repeats else [given]
            values[setting.name], *others = (_value(setting, text) for text in texts)
            if any(other != values[setting.name] for other in others):
                raise InputError(f"{setting.flag} takes one value, but was given {' and '.join(texts)}; keep one")
    return values


def _value(setting: Setting, text: Any) -> Any:
    try:
        return setting.convert(text)
    except ValueError as error:
        given = " ".join(text) if setting.repeats else text
        raise InputError(complaint(setting.flag, error, given)) from error


def _run(command: Command, values: dict[str, Any], case_file: Path | None = None) -> None:
    from fem_inverse.cli.job import Job

    job = Job(command, values, case_file)
    with job.checkpointing():
        importlib.import_module(f"fem_inverse.cli.{command.module}").run(job)


def execute(argv: Sequence[str]) -> None:
    """Run a command line, and raise where `main` would return a status."""
    arguments = _parser().parse_args(_attach_negative_values(argv))
    if arguments.command == "doctor":
        from fem_inverse.cli.doctor import run_doctor

        return run_doctor(_converted([_TIMEOUT], arguments).get("timeout", _TIMEOUT.default))
    command = COMMANDS.get(arguments.command)
    values = _converted(command.settings if command else OF_A_RUN, arguments)
    require_sound_stack()
    from mpi4py import MPI

    from fem_inverse.core.parallel import on_root

    level = logging.WARNING if arguments.quiet else logging.INFO
    logging.getLogger("fem_inverse").setLevel(level if _is_first_rank() else logging.CRITICAL)
    if command is not None:
        _run(command, values)
    elif arguments.command == "demo":
        run_demo(arguments.name, values.get("out"))
    else:
        from fem_inverse.cli.case import read_case

        name, stored = on_root(MPI.COMM_WORLD, lambda: read_case(Path(arguments.case)))
        _run(COMMANDS[name], stored | values, Path(arguments.case))


def main(argv: Sequence[str] | None = None) -> int:
    # The matrices that BLAS sees are small, and its threads would fight the MPI ranks for the cores.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1"))
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("fem_inverse"), logging.StreamHandler()
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(action="ignore", category=Caution):  # the result's warnings have them
            execute(sys.argv[1:] if argv is None else argv)
    except NotConverged as error:
        return _fail(f"not converged: {error}. The last iterate was written.", NOT_CONVERGED)
    except Interrupted as error:
        return _fail(f"stopped: {error}", STOPPED)
    except FemInverseError as error:
        return _fail(f"error: {error}", BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED)
    except StackError as error:
        return _fail(f"error: {error}", BROKEN_STACK)
    except ModuleNotFoundError as error:
        if error.name not in ("dolfinx", "petsc4py", "mpi4py", "basix", "ufl"):
            raise
        return _fail(f"error: {NO_STACK}", BROKEN_STACK)
    finally:
        logger.removeHandler(handler)
    return 0


def _fail(message: str, status: int) -> int:
    if _is_first_rank():
        print(f"fem-inverse: {message}", file=sys.stderr, flush=True)
    return status
