"""`launch.py SCRIPT ...` has the run's fork server start the script, or else starts it itself.

It uses built-in modules only: importing `socket` would take longer than many a job.
"""

import _socket
import marshal
import os
import sys

server = _socket.socket(_socket.AF_UNIX)
theirs, ours = os.pipe()
files = b"".join(number.to_bytes(4, sys.byteorder) for number in (0, 1, 2, theirs))
try:
    server.connect(os.environ["MANIFOLD_MPC_FORK_SERVER"])
    server.sendmsg([b"+"], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, files)])
    taken = server.recv(1)
except (KeyError, OSError):
    taken = b""
if not taken:
    os.execv(sys.executable, [sys.executable, "-P", *sys.argv[1:]])
os.close(theirs)
try:
    with open(ours, "wb") as pipe:
        marshal.dump((os.getcwd(), dict(os.environ), sys.argv[1:]), pipe)
    sys.exit((server.recv(1) or [1])[0])
except (KeyboardInterrupt, OSError):
    sys.exit(1)
