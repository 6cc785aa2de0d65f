"""Errors and warnings."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_MUTED: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())
_RAISED: ContextVar[tuple[type[Warning], ...]] = ContextVar("raised", default=())


class PanelDataError(ValueError):
    """The data cannot support the model. The message names the cause and a remedy."""


class NoRowsLeft(PanelDataError):
    """Nothing usable remains: an error for a panel, but ordinary for one partition of it."""


class StorageError(ValueError):
    """A results file is damaged, is not one of ours, or comes from a later release."""


class UntrustedFormulaError(StorageError):
    """A stored formula goes beyond the syntax and functions that are safe to evaluate."""


class Unsupported(ValueError, NotImplementedError):
    """Two things that were asked for do not combine."""


class Unavailable(AttributeError, NotImplementedError):
    """These results have no such member. ``hasattr`` says so too."""


class UnsupportedAttribute(Unsupported, AttributeError):
    """A refusal of what is read and not called, so that ``hasattr`` says no."""


class DataRemoved(StorageError, Unavailable):
    """The results were saved without their data, or have had it removed."""

    def __init__(self, message: str | None = None) -> None:
        super().__init__(
            message
            or "This needs the rows of the data, which these results no longer hold because of "
            "save(data=False) or remove_data(). Use results that have their data."
        )


class PanelGroupsWarning(UserWarning):
    """Base class of this package's warnings."""


class SelectionWarning(PanelGroupsWarning):
    """The chosen number of groups is at the edge of the search, or a group came out empty."""


class FewClustersWarning(PanelGroupsWarning):
    """A group has too few clusters for its clustered errors to be trusted."""


class IdentificationWarning(PanelGroupsWarning):
    """A group's data determine one of its coefficients weakly or not at all."""


class ExtrapolationWarning(PanelGroupsWarning):
    """A curve was asked for outside the range on which it was fitted."""


class BiasWarning(PanelGroupsWarning):
    """The estimates have a known bias, which an option removes."""


class BootstrapWarning(PanelGroupsWarning):
    """Many bootstrap draws failed."""


class PersistenceWarning(PanelGroupsWarning):
    """The errors are more persistent than the method allows for."""


@contextmanager
def muted(category: type[Warning] = Warning) -> Iterator[None]:
    """Hold back this package's warnings of a category, in this thread only.

    ``warnings.catch_warnings`` would change the filters of the whole process.
    """
    token = _MUTED.set((*_MUTED.get(), category))
    try:
        yield
    finally:
        _MUTED.reset(token)


@contextmanager
def raised(category: type[Warning]) -> Iterator[None]:
    """Raise this package's warnings of a category, in this thread only."""
    token = _RAISED.set((*_RAISED.get(), category))
    try:
        yield
    finally:
        _RAISED.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first frame outside this package."""
    if issubclass(category, _RAISED.get()):
        raise category(message)
    if issubclass(category, _MUTED.get()):
        return
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


class Notes(list[str]):
    """What a summary says about a fit."""

    def warn(self, message: str, category: type[Warning] = IdentificationWarning) -> None:
        """Warn, and keep the message."""
        self.append(message)
        warn(message, category)
