"""Runs the command line, and sends a signal at a chosen point of a transaction.

usage: python -m tests.support.pausing STEP SIGNAL PID ARGUMENTS...

The signal goes just before STEP, which is "_fence" (records sent) or "_finish" (offsets sent too).
A PID of 0 is this process. The transaction is the first after the file named by ARMED exists, or
with no such variable, the third.
"""

import os
import signal
import sys

from streamer.cli import main
from streamer.transport import confluent, kafka_python


def interrupt(writer, step, number, pid):
    original, calls = getattr(writer, step), []

    def wrapped(*arguments):
        if "ARMED" not in os.environ or os.path.exists(os.environ["ARMED"]):
            calls.append(None)
        if len(calls) == (1 if "ARMED" in os.environ else 3):
            print("signalled", file=sys.stderr, flush=True)
            os.kill(pid or os.getpid(), number)
        original(*arguments)

    setattr(writer, step, wrapped)


if __name__ == "__main__":
    for module in (confluent, kafka_python):
        interrupt(module.Writer, sys.argv[1], signal.Signals[sys.argv[2]], int(sys.argv[3]))
    del sys.argv[1:4]
    main()
