"""Which function fits which model to which data, and the options that it takes."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from jaxcred.calibration.fit import Fit, FitOptions
from jaxcred.engine.model import Model, ModelType
from jaxcred.errors import InputError, JaxcredWarning
from jaxcred.market.market import Market

Option = Literal["free", "method", "tolerance"]


class Fitter(NamedTuple):
    """One way to calibrate.

    Attributes:
        model: The class of the models that it fits.
        data: The class of the data that it fits them to.
        fit: The function that fits, called as `fit(model, data, market, options)`.
        takes: The options of `calibrate` that it reads.
    """

    model: type[Model]
    data: type
    fit: Callable[[Any, Any, Market, FitOptions], Fit]
    takes: tuple[Option, ...]

    def check(self, model: Model, options: FitOptions) -> None:
        """Refuse or warn of an option that is given, but that this fitter does not read.

        An unread `free` is refused, because the user would believe that the other parameters were
        held. The others only warn, so that programs that pass them keep running.
        """
        what = f"the fit of a {model.kind} model to {self.data.__name__}"
        if options.free is not None and "free" not in self.takes:
            raise InputError(f"does not apply to {what}. Leave it out.", key="free")
        for name in ("method", "tolerance"):
            if getattr(options, name) is not None and name not in self.takes:
                warnings.warn(
                    f"{name} has no effect on {what}. Leave it out.", JaxcredWarning, stacklevel=4
                )


_FITTERS: list[Fitter] = []


def register_fitters(*fitters: Fitter) -> None:
    _FITTERS.extend(fitters)


def fitter_for(model: Model, data: object) -> Fitter:
    """The first registered fitter for this model and data. It raises if there is none."""
    for_model = [fitter for fitter in _FITTERS if isinstance(model, fitter.model)]
    for fitter in for_model:
        if isinstance(data, fitter.data):
            return fitter
    kinds = dict.fromkeys(fitter.data.__name__ for fitter in for_model)
    raise InputError(
        f"A {model.kind} model cannot be fitted to {type(data).__name__}. "
        f"Give {' or '.join(kinds)}."
    )


@functools.singledispatch
def fit_own_quotes(model: ModelType, market: Market) -> ModelType:
    """The model, calibrated if it holds quotes that it has not been fitted to yet."""
    return model
