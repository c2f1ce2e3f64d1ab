"""One run of `worker.py`, in a process of its own."""

import collections
import json
import queue
import subprocess
import sys
import threading
from typing import Any

from mtad_jax.service.fitting.histories import Request


class Job:
    """Its `messages` end with one that has `ended`, the exit code."""

    def __init__(self, request: Request) -> None:
        self.messages, self._last_words = queue.SimpleQueue[dict[str, Any]](), collections.deque[str](maxlen=1)
        pipes: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, "-P", "-m", "mtad_jax.service.fitting.worker"]
        self._process = subprocess.Popen(command, encoding="utf-8", errors="replace", start_new_session=True, **pipes)
        threading.Thread(target=self._converse, args=(request,), daemon=True).start()

    def _converse(self, request: Request) -> None:
        """The worker ends when its input does, and so with this process, however that dies."""
        with self._process as process:
            assert process.stdin and process.stdout and process.stderr
            listener = threading.Thread(target=self._last_words.extend, args=(process.stderr,), daemon=True)
            listener.start()
            try:
                print(json.dumps(request), file=process.stdin, flush=True)
                for line in process.stdout:
                    self.messages.put(json.loads(line))
            except (OSError, ValueError):
                process.kill()
            code = process.wait()
            listener.join()
            if code:
                cause = "it was killed, perhaps for lack of memory" if code < 0 else "".join(self._last_words).strip()
                self.messages.put({"error": cause.removeprefix("error: ")})
            self.messages.put({"ended": code})

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
