"""The `torchmgm` command. Nothing heavy is imported until its arguments have been read."""

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from ..common.errors import DeviceError
from .arguments import build_parser


def _import_without_collecting(command: str) -> None:
    """The libraries' objects all stay. Searching them for garbage would take a fifth of a run."""
    gc.disable()
    try:
        import_module(".commands", __name__)
        if command != "inspect":
            import_module("..estimators.tuned", __name__)
    finally:
        gc.freeze()
        gc.enable()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = build_parser().parse_args(arguments)
    try:
        if arguments is None:  # the process is the command's own
            _import_without_collecting(options.command)
        if options.command == "check":
            from .check import check

            return 0 if check(options.device) else 1
        from .commands import run

        run(options)
        sys.stdout.flush()
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, MemoryError, DeviceError) as error:
        print(f"torchmgm: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        resumable = getattr(options, "checkpoint", None)
        print(f"\nStopped.{' The same command resumes.' if resumable else ''}", file=sys.stderr)
        return 130
    return 0
