"""The progress bar: host callbacks, compiled in only when asked for."""

import functools
import importlib.util
from typing import Any

import jax
from jax import lax

from jaxot._base.batching import batch_max

_EVERY = 10
_bar: Any = None


def require_tqdm() -> None:
    if importlib.util.find_spec("tqdm") is None:
        raise ImportError("progress=True needs tqdm. Install it with: pip install tqdm")


def _open_bar() -> Any:
    global _bar
    if _bar is None:
        from tqdm.auto import tqdm

        _bar = tqdm(desc="jaxot")
    return _bar


def _update(error: jax.Array, reg: jax.Array) -> None:
    bar = _open_bar()
    bar.set_postfix(error=f"{float(error):.2g}", reg=f"{float(reg):.2g}", refresh=False)
    bar.update(_EVERY)


def _close(n_iter: jax.Array) -> None:
    global _bar
    bar, _bar = _open_bar(), None
    bar.n = int(n_iter)
    bar.close()


def tick(n_iter: jax.Array, error: jax.Array, reg: jax.Array) -> None:
    """Show the slowest element of a batch, every few iterations."""
    show = functools.partial(jax.debug.callback, _update, batch_max(error), batch_max(reg))
    lax.cond(batch_max(n_iter) % _EVERY == 0, show, lambda: None)


def finish(n_iter: jax.Array) -> None:
    jax.debug.callback(_close, batch_max(n_iter))
