"""The effect handlers around a call, such as `with poutine.condition(...)`. Our own runs would hide them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.indep_messenger import IndepMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.scale_messenger import ScaleMessenger
from pyro.poutine.seed_messenger import SeedMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from ..._base.switches import EXCLUSIVE
from .._internals import handler_stack

Message = dict[str, Any]
# These leave a posterior as it is. Around `svi.step`, a plate only makes particles.
_BYSTANDERS = (TraceMessenger, SeedMessenger, InitMessenger, IndepMessenger)


class Boundary(Messenger):
    """A handler that runs a model for us, and lets no message past."""


class _Relay(Messenger):
    """Show a run's messages to handlers that lie further out, beyond the one that stops them."""

    def __init__(self, handlers: Sequence[Messenger]) -> None:
        super().__init__()
        self.handlers = handlers
        self._reached: dict[int, list[Messenger]] = {}

    def _process_message(self, msg: Message) -> None:
        reached = self._reached[id(msg)] = []
        for handler in reversed(self.handlers):
            reached.append(handler)
            handler._process_message(msg)
            if msg["stop"]:
                break
        msg["stop"] = False

    def _postprocess_message(self, msg: Message) -> None:
        for handler in reversed(self._reached.pop(id(msg), [])):
            handler._postprocess_message(msg)


class Handled:
    """A model together with the handlers that were around a call, the outermost first."""

    def __init__(self, model: Callable[..., Any], handlers: Sequence[Messenger]) -> None:
        self.model, self.handlers = model, tuple(handlers)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with _Relay(self.handlers):
            return self.model(*args, **kwargs)


def handlers_of(model: Callable[..., Any]) -> tuple[Messenger, ...]:
    return model.handlers if isinstance(model, Handled) else ()


def bare(model: Callable[..., Any]) -> Callable[..., Any]:
    return model.model if isinstance(model, Handled) else model


def handled(model: Callable[..., Any], handlers: Iterable[Messenger]) -> Callable[..., Any]:
    """The model inside these handlers too. Those that it has already act once."""
    own = handlers_of(model)
    new = [handler for handler in handlers if handler not in own]
    return Handled(bare(model), (*new, *own)) if new else model


def on_the_stack() -> list[Messenger]:
    with EXCLUSIVE:  # Another thread's fit may be using the stack.
        stack = handler_stack()
    ours = [place for place, handler in enumerate(stack) if isinstance(handler, Boundary)]
    return stack[ours[-1] + 1 :] if ours else stack


def around() -> list[Messenger]:
    """The handlers that act on a model that is run here."""
    return [handler for handler in on_the_stack() if not isinstance(handler, _BYSTANDERS)]


def around_posterior() -> list[Messenger]:
    """The same, less a uniform scale. Around `svi.step` that scales the guide too, and so changes nothing."""
    return [handler for handler in around() if not _is_uniform_scale(handler)]


def around_draws() -> list[Messenger]:
    """The same, less those that only weigh a site, and so leave every value as it is."""
    return [handler for handler in around() if not isinstance(handler, MaskMessenger | ScaleMessenger)]


def _is_uniform_scale(handler: Messenger) -> bool:
    if not isinstance(handler, ScaleMessenger):
        return False
    return not isinstance(handler.scale, Tensor) or handler.scale.numel() == 1


def names(handlers: Iterable[Messenger]) -> str:
    def name(kind: type) -> str:
        ours = kind.__module__.startswith("pyro.poutine.")
        return f"poutine.{kind.__module__.split('.')[-1].removesuffix('_messenger')}" if ours else kind.__name__

    return " and ".join(dict.fromkeys(name(type(handler)) for handler in handlers))


def to_fit(model: Callable[..., Any], call: str) -> Callable[..., Any]:
    """The model as a fit must see it. Around `svi.step`, the handlers that are refused would alter the guide too."""
    handlers = around_posterior()
    if refused := [each for each in handlers if isinstance(each, DoMessenger | MaskMessenger | ScaleMessenger)]:
        raise ValueError(
            f"The handler {names(refused)} around {call} would act on the guide as well as on the model. Wrap the "
            f"model in it instead, as in {call}({names(refused[:1])}(model, ...))."
        )
    return handled(model, handlers)
