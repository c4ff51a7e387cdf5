"""How many kernels a GPU's program launches, and how often its host waits for the device.

The host waits at every conditional, and at every test of a loop whose length is not known in
advance. The compiled program says what each turn and each branch launches. A run on the CPU, in the
same forms, says how often each is taken.
"""

import contextlib
import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax import lax
from offline import compiled_for

import jaxot

_LAUNCH = re.compile(r" (fusion|custom-call|sort|copy)\(")
_KNOWN_LENGTH = re.compile(r'known_trip_count":\{"n":"(\d+)')
_PLACE = re.compile(r'op_name="[^"]*place_(\d+)')  # the last in the name, which is the innermost
_BRANCHES = re.compile(r"branch_computations=\{(.*?)\}")


class Counts(NamedTuple):
    launches: float
    waits: float

    def over(self, count: int) -> "Counts":
        return Counts(self.launches / count, self.waits / count)


@contextlib.contextmanager
def _numbered(on_entry: Callable[[int, int], None] | None = None) -> Iterator[None]:
    """Give each loop and conditional a place, in the order of tracing.

    When the program runs, it calls `on_entry(place, part)`. The part is a branch's number, or for a
    loop 0 for its test and 1 for its body.
    """
    places, while_loop, cond = itertools.count(), lax.while_loop, lax.cond

    def watched(function: Callable[..., Any], place: int, part: int) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            if on_entry is not None:
                jax.debug.callback(lambda: on_entry(place, part))
            return function(*arguments)

        return call

    def numbered_loop(test: Any, body: Any, start: Any) -> Any:
        with jax.named_scope(f"place_{(place := next(places))}"):
            return while_loop(watched(test, place, 0), watched(body, place, 1), start)

    def numbered_cond(condition: Any, if_true: Any, if_false: Any, *operands: Any) -> Any:
        with jax.named_scope(f"place_{(place := next(places))}"):
            branches = watched(if_true, place, 1), watched(if_false, place, 0)
            return cond(condition, *branches, *operands)

    jax.clear_caches()
    with mock.patch.multiple(lax, while_loop=numbered_loop, cond=numbered_cond):
        yield


class Program:
    """A function, compiled for a GPU."""

    def __init__(self, device: Any, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments
        with _numbered():
            # A command buffer would hide its kernels behind one call.
            compiled = compiled_for(device, function, *arguments, xla_gpu_enable_command_buffer="")
        self.temporary_bytes = compiled.memory_analysis().temp_size_in_bytes
        self._lines: dict[str, list[str]] = {}
        for block in compiled.as_text().split("\n\n"):
            header, *lines = block.strip().splitlines() or [""]
            self._lines[header.partition(" ")[0]] = lines

    def turn(self, scope: str) -> Counts:
        """One turn of the largest loop in this `jax.named_scope`, for each iteration in the turn.

        A conditional counts as its longer branch. An inner loop of unknown length counts as one
        turn, except that of the sampled step's model, which is left out.
        """
        pattern = re.compile(rf' while\(.*op_name="[^"]*{scope}/(\w+/)?place_\d+/while"')
        loops = filter(pattern.search, itertools.chain(*self._lines.values()))
        return max(map(self._per_iteration, loops))

    def _per_iteration(self, loop: str) -> Counts:
        several = re.search(r'(\d+)_turns/place_\d+/while"', loop)
        return self._worst(loop).over(int(several[1]) if several else 1)

    def _worst(self, instruction: str) -> Counts:
        """One turn of a loop, or a conditional's longer branch, with the wait for its own test."""
        parts = [self._once_through(part) for part in _parts(instruction)]
        if " while(" in instruction:
            test, body = parts
            return Counts(test.launches + body.launches, test.waits + body.waits + 1)
        longer = max(parts)
        return Counts(longer.launches, longer.waits + 1)

    def _once_through(self, name: str) -> Counts:
        """A computation, with the `_worst` of each loop and conditional in it but the model's."""
        launches, waiting = self._straight(name)
        nested = [(n, self._worst(x)) for x, n in waiting.items() if "sampled_model" not in x]
        return Counts(
            launches + sum(n * x.launches for n, x in nested), sum(n * x.waits for n, x in nested)
        )

    @functools.cached_property
    def whole(self) -> Counts:
        """A whole call, which this makes on the CPU."""
        entries: Counter[tuple[int, int]] = Counter()
        with _numbered(lambda *where: entries.update([where])), jaxot.compiling_for("gpu"):
            jax.block_until_ready(jax.jit(self._function)(*self._arguments))
            jax.effects_barrier()
        launches, waits = self._straight("ENTRY")[0], 0
        # XLA may copy a loop, but the entries of its place are those of all the copies together.
        found = {_place(x): x for x in itertools.chain(*self._lines.values()) if _waits(x)}
        for place, instruction in found.items():
            taken = entries[place, 0], entries[place, 1]
            parts = zip(taken, _parts(instruction), strict=True)
            launches += sum(count * self._straight(part)[0] for count, part in parts)
            waits += taken[0] if " while(" in instruction else sum(taken)
        return Counts(launches, waits)

    def _straight(self, name: str) -> tuple[int, Counter[str]]:
        """What a computation launches without a wait, and its instructions that do wait."""
        launches, waiting = 0, Counter[str]()
        for line in self._lines[name]:
            if _waits(line):
                waiting[line] += 1
            elif called := re.search(r"(?: while\(.*body| call\(.*to_apply)=(%[\w.-]+)", line):
                length = int(known[1]) if (known := _KNOWN_LENGTH.search(line)) else 1
                inner_launches, inner = self._straight(called[1])
                launches += length * inner_launches
                waiting.update({x: length * count for x, count in inner.items()})
            elif _LAUNCH.search(line):
                launches += 1
        return launches, waiting


def _waits(instruction: str) -> bool:
    is_open_loop = " while(" in instruction and not _KNOWN_LENGTH.search(instruction)
    return is_open_loop or " conditional(" in instruction


def _place(instruction: str) -> int:
    found = _PLACE.search(instruction)
    if found is None:
        raise SystemExit(f"This loop or conditional cannot be counted: {instruction[-300:]}")
    return int(found[1])


def _parts(instruction: str) -> list[str]:
    """A loop's test and body, or a conditional's branches for false and for true."""
    if branches := _BRANCHES.search(instruction):
        return branches[1].split(", ")
    is_loop = " while(" in instruction
    keys = ("condition", "body") if is_loop else ("false_computation", "true_computation")
    return [re.findall(rf"{key}=(%[\w.-]+)", instruction)[0] for key in keys]
