"""An optimizer whose state is one versioned record, saved and loaded through torch's own hooks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import torch

from .files import reading
from .plain import plain
from .versions import header, opened


class SavedOptimizer(torch.optim.Optimizer):
    _kind: ClassVar[str]

    def _pack(self) -> dict[str, Any]:
        raise NotImplementedError

    def _unpack(self, packed: dict[str, Any]) -> Callable[[], None]:
        """Check the record, and return what puts it in place. Nothing may change before that is called."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        def add(_: Any, saved: dict[str, Any]) -> None:
            saved["state"] = {"ngd": plain({**header(self._kind), **self._pack()})}
            saved["param_groups"] = plain(saved["param_groups"])

        with self.register_state_dict_post_hook(add, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the precision and the step control. The mean lives in the parameters: load those too."""
        commits: list[Callable[[], None]] = []

        def check(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            commits.append(self._unpack(opened(saved["state"].get("ngd"), self._kind)))
            return {**saved, "state": {}}

        # Ours are the innermost hooks, so the user's see the whole record before, and the loaded state after.
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(lambda _: commits[0](), prepend=True),
            reading("the optimizer state"),
        ):
            super().load_state_dict(state_dict)
