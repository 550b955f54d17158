"""What a checkpoint holds, and whether one belongs to this run. The format is in docs/es.md."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from jaxmcgrad.es.history import FIELDS, History
from jaxmcgrad.es.state import State, local_copy
from jaxmcgrad.es.storage import DamagedError, Folder
from jaxmcgrad.es.strategy import Strategy

FORMAT_VERSION = 1

# The name in the format, and the attribute of the state.
_PARTS = {
    "weights": "_master",
    "others": "_others",
    "optimizer": "_opt_state",
    "sigma": "sigma",
    "sigma_optimizer": "_sigma_opt_state",
}


def _numpy(leaf: jax.Array) -> np.ndarray:
    is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf)


def _named_arrays(state: State) -> dict[str, np.ndarray]:
    return {
        f"{part}_{n}": _numpy(leaf)
        for part, attribute in _PARTS.items()
        for n, leaf in enumerate(jax.tree.leaves(getattr(state, attribute)))
    }


def _with_arrays(state: State, step: int, arrays: dict[str, np.ndarray]) -> State:
    def restore(name: str, like: jax.Array) -> jax.Array:
        if like.size == 0:  # Orbax stores no empty arrays
            return like
        if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(
                jnp.asarray(arrays[name]), impl=jax.random.key_impl(like)
            )
        return jnp.asarray(arrays[name], like.dtype)

    parts: dict[str, Any] = {"step": jnp.asarray(step, jnp.int32)}
    for part, attribute in _PARTS.items():
        leaves, treedef = jax.tree.flatten(getattr(state, attribute))
        restored = [restore(f"{part}_{n}", x) for n, x in enumerate(leaves)]
        parts[attribute] = jax.tree.unflatten(treedef, restored)
    return State(**vars(state) | parts)


def _norms(tree: Any) -> list[float]:
    """A summary of some arrays that other hardware reproduces, to within rounding."""
    return [float(np.linalg.norm(np.asarray(x, np.float64))) for x in jax.tree.leaves(tree)]


def _close(left: list[float], right: list[float]) -> bool:
    return np.allclose(left, right, rtol=1e-4, atol=0, equal_nan=True)


class Checkpoints:
    """The checkpoints of the run that `state` belongs to."""

    def __init__(self, directory: Any, strategy: Strategy, state: State, keep: int | None) -> None:
        self._folder, self._strategy, self._keep = Folder(directory), strategy, keep
        self._given = state = local_copy(state)
        paths = [
            jax.tree_util.keystr(path, simple=True, separator="/")
            for path, _ in jax.tree.leaves_with_path(state._master)
        ]
        shapes = {name: f"{x.dtype}{list(x.shape)}" for name, x in _named_arrays(state).items()}
        self._identity = {
            **strategy._description(),
            "key": _numpy(state._key).tolist(),
            "model": [
                f"{path}: {dtype}" for path, dtype in zip(paths, state._float_dtypes, strict=True)
            ],
            **shapes,
        }
        self._origin: dict[str, Any] = {
            "step": int(state.step),
            "weights": _norms(state._master),
            "sigma": _norms(state.sigma),
        }

    def save(self, state: State, history: History) -> None:
        step = int(state.step)
        if jax.process_index() != 0 or step in self._folder.steps():
            return
        arrays = _named_arrays(local_copy(state))
        arrays |= {f"history_{name}": getattr(history, name) for name in FIELDS}
        record = {
            "format_version": FORMAT_VERSION,
            "step": step,
            "identity": self._identity,
            "origin": self._origin,
        }
        self._folder.write(step, record, {name: x for name, x in arrays.items() if x.size})
        for old in self._folder.steps()[self._keep :] if self._keep else ():
            self._folder.remove(old)

    def resume(self) -> tuple[State, History] | None:
        """The newest whole checkpoint, unless the given state is later."""
        found, damaged = None, {}
        for step in self._folder.steps():
            try:
                found = self._read(step)
                break
            except DamagedError as error:
                damaged[step] = f"{self._folder.path(step)} is damaged ({error})."
        if damaged and found is None:
            raise ValueError(
                f"No checkpoint can be read. {' '.join(damaged.values())} Nothing was changed: "
                "restore the folder, or start again with another checkpoint_dir."
            )
        _check_agreement(-1 if found is None else int(found[0].step))
        if found is None:
            return None
        state, history, origin = found
        for step, message in damaged.items():
            warnings.warn(f"{message} Resuming from step {int(state.step)}.", stacklevel=3)
            if jax.process_index() == 0:
                self._folder.set_aside(step)
        if int(state.step) < int(self._given.step):
            return None
        self._origin = origin
        return state, history

    def _read(self, step: int) -> tuple[State, History, dict[str, Any]]:
        record = self._folder.read_record(step)
        version = record.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise ValueError(
                f"{self._folder.path(step)} has format version {version}, and this release reads "
                f"up to {FORMAT_VERSION}. Upgrade jaxmcgrad."
            )
        arrays = self._folder.read_arrays(step, record)
        stored = record["identity"]
        for name in {**self._identity, **stored}:
            if stored.get(name) != self._identity.get(name):
                self._refuse(
                    step, f"{name} is {stored.get(name)} there and {self._identity.get(name)} here"
                )
        state, origin = _with_arrays(self._given, record["step"], arrays), record["origin"]
        for name in ("weights", "sigma") if origin["step"] == self._origin["step"] else ():
            if not _close(origin[name], self._origin[name]):
                self._refuse(step, f"it started from other {name}")
        descent = self._strategy._descent
        expected = descent.first_sigma(state.step, jnp.float32)
        if not descent.learns_sigma and not _close(_norms(state.sigma), _norms(expected)):
            self._refuse(step, "it has another sigma")
        history = History(origin["step"], *(arrays[f"history_{name}"] for name in FIELDS))
        return state, history, origin

    def _refuse(self, step: int, difference: str) -> None:
        raise ValueError(
            f"{self._folder.path(step)} belongs to another run: {difference}. Nothing was changed. "
            "Use the same model, key and settings, or another checkpoint_dir."
        )


def _check_agreement(step: int) -> None:
    if jax.process_count() > 1:
        steps = multihost_utils.process_allgather(np.int32(step))
        if np.any(steps != step):
            raise ValueError(
                f"The processes see different checkpoints, at steps {steps.tolist()}. "
                "checkpoint_dir must be on a file system that they share."
            )
