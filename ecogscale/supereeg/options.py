"""SuperEEG's options."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

import ecogscale as es
from ecogscale.anatomy.options import KeepEpileptic
from ecogscale.errors import listing
from ecogscale.options.kinds import FEW, OUTPUTS, POOL, Elapsed, NonNegative, Positive, Several, Step
from ecogscale.preprocess.bands import NAMES
from ecogscale.preprocess.windows import is_power


def _known_band(name: str) -> str:
    if name not in NAMES:
        raise ValueError(f"it must be one of {listing(NAMES, len(NAMES))}; got {name!r}")
    return name


class ModelOptions(es.Options):
    heading = "Model"

    estimator: Annotated[Literal["hierarchical", "paper", "distance"], POOL] = "hierarchical"
    """The hierarchical estimator tunes itself, paper is exactly that of Owen et al., and distance is a plain curve
    of correlation against distance."""
    width: Annotated[Positive | None, es.Option(unit="mm²"), POOL] = None
    """This is λ in the paper estimator's weights exp(−d²/λ). By default it is the paper's 20."""
    session_weights: Annotated[Literal["equal", "duration"], POOL] = "equal"
    """A patient's sessions count equally, as in the paper, or by duration, as in its authors' toolbox."""
    mix_references: Annotated[bool, POOL] = False
    """Pool bipolar recordings with others, which is otherwise refused."""
    keep_epileptic: KeepEpileptic = True
    """Use the contacts that are marked as seizure onset or as spiking."""

    if TYPE_CHECKING:  # It is given whatever a user passed, and checks that itself.

        def __init__(self, **values: object) -> None: ...


class SignalOptions(es.Options):
    heading = "Signal"

    band: Annotated[str, AfterValidator(_known_band)] | None = None
    """Model delta, theta, alpha, beta, low_gamma or high_gamma, one of those followed by _power, broadband, or
    voltage. By default the recordings are modelled as they are."""
    window: Step | None = None
    """Model that band's log power in windows of this length, which carries further than its power at each sample."""

    @model_validator(mode="after")
    def _window_is_of_power(self) -> Self:
        if self.window and not (self.band and is_power(self.band)):
            raise ValueError("window needs a band of power, such as theta_power, or broadband.")
        return self


class ValidationOptions(es.Options):
    heading = "Validation"

    exclude_radius: Annotated[Several[NonNegative], Field(min_length=1), FEW, es.Option(unit="mm")] = (0.0,)
    """Also take away every channel within this distance of the one that is held out. Several radii are compared."""
    leave_out: Literal["electrode", "shaft"] = "electrode"
    """Hold out each electrode alone, or together with its whole shaft, strip or grid."""


class Reconstruction(es.Options):
    patient: str
    """Reconstruct this patient's activity."""
    session: str | None = None
    """Use this session, if the patient has several."""
    start: Annotated[NonNegative | None, es.Option(unit="s")] = None
    """Begin this long after the recording's first sample."""
    stop: Elapsed | None = None
    """End this long after the recording's first sample. By default it goes on to the last."""


class MapOptions(es.Options):
    heading = "Maps"

    grid: Annotated[float, Field(ge=1, le=40), es.Option(unit="mm"), OUTPUTS] = 4.0
    """Maps and reconstructions lie on a grid of this spacing in the grey matter."""
    reconstruct: Annotated[Several[Reconstruction], es.Option(flag=""), OUTPUTS] = ()
    """Each of these tables names a recording from which to estimate activity on that grid."""


class Options(MapOptions, SignalOptions, ModelOptions):
    """Model activity throughout the brain, with its accuracy and maps."""
