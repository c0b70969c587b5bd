"""`launch.py SCRIPT ...` has the run's fork server start the script, or else starts it itself."""

import marshal
import os
import socket
import sys
from contextlib import suppress

with socket.socket(socket.AF_UNIX) as line:
    taken, (theirs, ours) = b"", os.pipe()
    with suppress(KeyError, OSError):
        line.connect(os.environ["MANIFOLD_MPC_FORKS"])
        socket.send_fds(line, [b"+"], [0, 1, 2, theirs])
        taken = line.recv(1)
    if taken:
        os.close(theirs)
        with suppress(KeyboardInterrupt, OSError):
            with open(ours, "wb") as pipe:
                marshal.dump((os.getcwd(), dict(os.environ), sys.argv[1:]), pipe)
            sys.exit((line.recv(1) or [1])[0])
        sys.exit(1)
os.execv(sys.executable, [sys.executable, "-P", *sys.argv[1:]])
