"""The entry point. It imports nothing until it can catch a Ctrl-C."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

INTERRUPTED = 130


def main(argv: "Sequence[str] | None" = None) -> int:
    """Run a command. Returns 0, 1 if a solve fails, 2 for an error the user can mend, or 130 on Ctrl-C.

    Without `argv` the command is the whole process, which a Ctrl-C may end on the spot.
    """
    try:
        from evengrid.cli.interrupts import Interrupts

        with Interrupts(exit_status=INTERRUPTED if argv is None else None) as interrupts:
            from evengrid.cli.dispatch import dispatch

            return interrupts.ended_with(dispatch(argv, on_start=interrupts.work_begins))
    except KeyboardInterrupt:
        return INTERRUPTED
