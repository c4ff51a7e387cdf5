"""What the loop carries from one iteration to the next."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Flag
from jaxot._base.records import record
from jaxot._marginals.side import Side
from jaxot._sinkhorn.relaxation import OverRelaxation

RUNNING = -1  # in place of a `Status`, until the stage ends


class Mode(enum.IntEnum):
    """What the next step does."""

    RELAXED = 0  # Sinkhorn's update, over-relaxed by omega
    PLAIN = 1  # Sinkhorn's update itself
    MEASURE = 2  # no update: it only measures the error of the plan as it stands


class Stage(NamedTuple):
    """A run of iterations at one reg."""

    reg: jax.Array
    tol: jax.Array
    max_iter: jax.Array
    # Whether it may end with poor potentials at light points, and with no plan to report. That is
    # so if it only starts the next stage, and iterations are costly.
    is_rough: Flag = False
    gives_up_on_stall: Flag = False  # when the error has long stopped falling
    gives_up_if_slow: Flag = False  # at the first slow iteration that leaves a large error


class _Field:
    """A name for one place in one of `Control`'s arrays."""

    def __init__(self, array: str, place: int, *, is_flag: bool = False) -> None:
        self.array, self.place, self.is_flag = array, place, is_flag

    def __get__(self, control: "Control", owner: object) -> jax.Array:
        number = lax.index_in_dim(getattr(control, self.array), self.place, keepdims=False)
        return number > 0 if self.is_flag else number


@record
class Control:
    """The scalars of a stage. They share two arrays, as XLA makes a kernel for each result."""

    counts: jax.Array
    measures: jax.Array

    # As the `Stage` has set them.
    tol = _Field("measures", 0)
    max_iter = _Field("counts", 0)  # a stage that gives up lowers it
    is_rough = _Field("counts", 1, is_flag=True)
    gives_up_on_stall = _Field("counts", 2, is_flag=True)
    gives_up_if_slow = _Field("counts", 3, is_flag=True)

    # How far it has come.
    status = _Field("counts", 4)
    n_iter = _Field("counts", 5)  # in this stage
    earlier_iter = _Field("counts", 6)  # in the stages before it
    error = _Field("measures", 1)
    best_error = _Field("measures", 2)
    since_best = _Field("counts", 7)  # iterations since `best_error`
    goal = _Field("measures", 3)  # an error below tol that `links.py` asks for, or inf
    overtime = _Field("counts", 8)  # iterations that ended within tol, or aimed at a `goal`
    product_error = _Field("measures", 7)  # the last step's `Products.relative_error`, or 0

    # What the kernel needs before the next step.
    drifted = _Field("counts", 9, is_flag=True)  # new frames: see `_Doubts` in `stopping.py`
    cancels = _Field("counts", 10, is_flag=True)  # its exact products, as the fast ones cancel
    out_of_range = _Field("counts", 11, is_flag=True)  # more range than any frame has

    # The next step. The last three are the `OverRelaxation`.
    mode = _Field("counts", 12)
    omega = _Field("measures", 4)
    age = _Field("measures", 5)
    first_error = _Field("measures", 6)

    @classmethod
    def blank(cls, dtype: np.dtype) -> "Control":
        """With every count 0, and every measure inf."""
        return cls(jnp.zeros(13, np.int32), jnp.full(8, np.inf, dtype))

    @classmethod
    def start(cls, stage: Stage, omega: jax.Array) -> "Control":
        """The first step is plain, and later ones are over-relaxed from `omega`."""
        return cls.blank(stage.tol.dtype).changed(
            tol=stage.tol,
            max_iter=stage.max_iter,
            is_rough=stage.is_rough,
            gives_up_on_stall=stage.gives_up_on_stall,
            gives_up_if_slow=stage.gives_up_if_slow,
            status=RUNNING,
            mode=jnp.where(stage.max_iter > 0, Mode.PLAIN.value, Mode.MEASURE.value),
            omega=omega,
            age=0,
            first_error=1,
            product_error=0,
        )

    def changed(self, **new: object) -> "Control":
        arrays = {"counts": self.counts, "measures": self.measures}
        for name, value in new.items():
            field = vars(Control)[name]
            old = arrays[field.array]
            is_here = np.arange(len(old)) == field.place
            arrays[field.array] = jnp.where(is_here, jnp.asarray(value, old.dtype), old)
        return Control(**arrays)

    @property
    def is_running(self) -> jax.Array:
        return self.status == RUNNING

    @property
    def total_iter(self) -> jax.Array:
        return self.earlier_iter + self.n_iter

    @property
    def updates(self) -> jax.Array:
        """Whether the next step moves the scalings."""
        return self.is_running & (self.mode != Mode.MEASURE.value)

    @property
    def step_omega(self) -> jax.Array:
        """The factor that the next step uses: 1 unless it is over-relaxed."""
        return jnp.where(self.mode == Mode.RELAXED.value, self.omega, 1)

    @property
    def relaxation(self) -> OverRelaxation:
        return OverRelaxation(self.omega, self.age, self.first_error)


class Checkpoint(NamedTuple):
    """What `sampling.py` keeps of the last iteration, to judge its long step and undo it."""

    rows: Side  # before the long step
    cols: Side  # where a plain step would have put them
    error: jax.Array  # before the long step. It is inf if no long step was taken.
    trust: jax.Array  # the length of the next long step, over the one that the model proposes

    @property
    def went_far(self) -> jax.Array:
        return self.error < np.inf


class State(NamedTuple):
    rows: Side
    cols: Side
    control: Control
    checkpoint: Checkpoint | None = None  # only a loop that takes sampled steps keeps one
