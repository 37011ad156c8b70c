"""The errors and warnings that torchda raises on purpose, and the checks of a user's settings."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor


class TorchdaError(Exception):
    """A failure with a known cause; the command line prints it without a traceback."""


class InputError(TorchdaError, ValueError):
    """A model, table or setting that cannot be used as given."""


class TooLarge(InputError):
    """Work that would not fit in memory."""


class StorageError(TorchdaError, OSError):
    """A result or checkpoint that cannot be written or read."""


class AssimilationWarning(UserWarning):
    """The run goes on, but its estimates deserve a second look."""


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the closest of the known names, then lists them."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return (f"Did you mean '{close[0]}'? " if close else "") + f"Choose from: {listed}."


def described(error: Exception) -> str:
    """What a user's function raised, in one line."""
    text = str(error).split("\n")[0]
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"


def require_choice(name: str, value: object, known: Iterable[str]) -> None:
    names = list(known)
    if value not in names:
        raise InputError(f"Unknown {name} '{value}'. {suggest(value, names)}")


def require_integer(name: str, value: object, minimum: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_number(
    name: str, value: object, minimum: float = -math.inf, maximum: float = math.inf, *, above: bool = False
) -> None:
    """Refuses anything but a finite number in the range; `above` excludes the minimum itself."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and minimum <= number <= maximum and not (above and number == minimum):
            return
    limits = [f" {'above' if above else 'of at least'} {minimum:g}"] if minimum > -math.inf else []
    limits += [f" at most {maximum:g}"] if maximum < math.inf else []
    raise InputError(f"{name} must be a finite number{' and'.join(limits)}, not {value!r}.")


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")


def listed_names(label: str, given: object) -> list[str]:
    """A setting's one name, or its list of them."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{label} must be a list of names, not {given!r}.")
    return [str(name) for name in names]


def as_numbers(label: str, value: Any, *, finite: bool = True) -> "Tensor":
    """A user's number, list or array as float64 on the CPU."""
    import torch  # The command line needs this file's errors before it needs torch.

    try:
        numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{label} must be a number or an array of numbers, not {value!r}.") from None
    if numbers.isnan().any() or (finite and numbers.isinf().any()):
        raise InputError(f"{label} must be finite, not {value!r}.")
    return numbers
