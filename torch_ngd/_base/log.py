"""The log of choices. It is silent unless the user turns the "torch_ngd" logger to INFO."""

import logging
import time

LOGGER = logging.getLogger("torch_ngd")


class Journal:
    """Logs each choice with its reason, and with the time since the one before."""

    def __init__(self, task: str | None) -> None:
        self._task, self._since = task, time.monotonic()

    def note(self, choice: str, reason: str) -> None:
        before, self._since = self._since, time.monotonic()
        if self._task is not None:
            LOGGER.info("%s: %s, because %s (%.2f s)", self._task, choice, reason, self._since - before)
