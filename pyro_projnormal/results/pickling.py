"""The one way to pickle: a dict of plain state, with a version.

Plain state is numbers, text, labels, tensors, containers of those, and instances of public classes. It names
no private class, so private code can move without breaking what users have stored.
"""

import copy
import pickle
from typing import Any, ClassVar, Self

# The type of a value depends on its key.
State = dict[str, Any]


class Picklable:
    """A base for public classes. A subclass overrides ``_to_state`` and ``_from_state``.

    Attributes:
        _format_version: goes up whenever the state changes. ``_from_state`` keeps reading the older ones.
        _user_code: the keys of the state that hold a user's model or its arguments. Copies share those. A
            pickle holds None in place of one that cannot be pickled, such as a lambda.
    """

    _format_version: ClassVar[int] = 1
    _user_code: ClassVar[tuple[str, ...]] = ()

    def _to_state(self) -> State:
        """The object as plain state. By default, its attributes."""
        return dict(vars(self))

    def _from_state(self, state: State, version: int) -> None:
        """Set up a blank object. ``version`` is 0 for a pickle from before its class had a version."""
        vars(self).update(state)

    def __getstate__(self) -> State:
        state = self._to_state()
        left_out = {key: None for key in self._user_code if not _can_pickle(state.get(key))}
        return state | left_out | {"version": self._format_version}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        version = state.pop("version", 0)
        if version > self._format_version:
            raise newer_format(f"This {type(self).__name__}", version, self._format_version)
        self._from_state(state, version)

    def __copy__(self) -> Self:
        duplicate = object.__new__(type(self))
        duplicate._from_state(self._to_state(), self._format_version)
        return duplicate

    def __deepcopy__(self, memo: dict) -> Self:
        state = self._to_state()
        shared = {key: state.pop(key) for key in self._user_code if key in state}
        duplicate = object.__new__(type(self))
        memo[id(self)] = duplicate
        duplicate._from_state(copy.deepcopy(state, memo) | shared, self._format_version)
        return duplicate


def newer_format(subject: str, version: int, newest: int) -> ValueError:
    """The error for a pickle or a file from a later release."""
    return ValueError(
        f"{subject} has format version {version}, which is newer than the version {newest} that this "
        "release reads. Upgrade pyro_projnormal."
    )


def _can_pickle(value: object) -> bool:
    """Whether pickle accepts this value. It refuses a lambda or a local function, for example."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):
        return False
    return True
