"""Child processes, for library calls which nothing else can interrupt. `limits` decides when."""

from __future__ import annotations

import contextlib
import os
import pickle
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

POLL = 0.02  # seconds between two looks at the limits, while waiting
# It takes the parent's path, and only the modules that its work needs: the package's own would double its start.
_CHILD = """
import pickle, socket, sys, types
channel = socket.socket(fileno=int(sys.argv[1])).makefile("rwb")
sys.modules["nearpoint"] = package = types.ModuleType("nearpoint")
sys.path[:], package.__path__ = pickle.load(channel)
from nearpoint.core.processes import serve
serve(channel, int(sys.argv[2]))
"""
PR_SET_PDEATHSIG, SIGKILL = 1, 9


class Unavailable(Exception):
    """No process can do the work, as in a frozen program."""


class Died(Exception):
    """Something ended the process from outside, as the kernel does when memory runs out."""


class Child:
    """It belongs to the thread that starts it, and speaks over a socket that no library knows of."""

    def __init__(self) -> None:
        if getattr(sys, "frozen", False) or not sys.executable:
            raise Unavailable
        try:
            self.socket, theirs = socket.socketpair()
        except OSError:
            raise Unavailable from None
        with theirs:
            command = [sys.executable, "-P", "-c", _CHILD, str(theirs.fileno()), str(os.getpid())]
            silent: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            try:
                self.process = subprocess.Popen(command, **silent, **_handing(theirs))
            except OSError:
                self.socket.close()
                raise Unavailable from None
        self.channel, self.is_ready = self.socket.makefile("rwb"), False

    def call(self, request: Callable[[], Any], is_over: Callable[[], bool]) -> tuple[bool, Any]:
        """Whether `request()` has returned, and its result or its exception.

        Raises `TimeoutError` once `is_over`. After any exception the child must be closed.
        """
        try:
            if not self.is_ready:
                _send(self.channel, (sys.path, [os.path.dirname(os.path.dirname(__file__))]))
                self.is_ready = self._answer(is_over)
            _send(self.channel, request)
            answer: tuple[bool, Any] = self._answer(is_over)
        except (EOFError, ConnectionError, pickle.UnpicklingError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(10 * POLL)
            # Only an error of its own gives a positive code. Where SIGCHLD is ignored, every code reads 0.
            raise (Unavailable if (self.process.returncode or 0) > 0 else Died) from None
        return answer

    def _answer(self, is_over: Callable[[], bool]) -> Any:
        self.socket.settimeout(POLL)
        while True:
            try:
                self.socket.recv(1, socket.MSG_PEEK)
                break
            except TimeoutError:
                if is_over():
                    raise
                if self.process.poll() is not None:  # a fork of ours may hold its end of the socket open
                    raise EOFError from None
        self.socket.settimeout(None)
        return pickle.load(self.channel)

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        with self.socket, contextlib.suppress(OSError):
            self.channel.close()


def start_detached(script: str) -> None:
    """Run a script with our import path, in a process that may outlive this one. Nothing comes back from it."""
    if getattr(sys, "frozen", False) or not sys.executable:
        return
    command = [
        sys.executable,
        "-P",
        "-c",
        f"import sys; sys.path[:] = sys.argv[1:]\n{script}",
        *map(str, sys.path),
    ]
    silent: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with contextlib.suppress(OSError, RuntimeError):
        threading.Thread(
            target=subprocess.Popen(command, start_new_session=True, **silent).wait, daemon=True
        ).start()


def _handing(end: socket.socket) -> dict[str, Any]:
    """The options that hand a socket down. In a group of its own, a Ctrl-C reaches only the user's handler."""
    if sys.platform == "win32":
        end.set_inheritable(True)
        handles = subprocess.STARTUPINFO(lpAttributeList={"handle_list": [end.fileno()]})
        return {"startupinfo": handles, "creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"pass_fds": [end.fileno()], "start_new_session": True}


def _send(channel: Any, message: Any) -> None:
    pickle.dump(message, channel, protocol=5)  # which writes arrays without a copy
    channel.flush()


def _end_with(parent: int) -> None:
    """Linux ends it even while a library holds the interpreter. Elsewhere a thread does, as soon as it can run."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, SIGKILL)
        return

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(10 * POLL)
        os._exit(0)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def serve(channel: Any, parent: int) -> None:
    """The child's side. If the parent went before it could be watched, the first message fails."""
    _end_with(parent)
    _send(channel, True)
    while True:
        work = pickle.load(channel)
        try:
            answer = True, work()
        except Exception as error:
            answer = False, error
        _send(channel, answer)
        del work, answer
