"""A patient's summary: their maps, and the trials from which the pool makes others."""

from dask.delayed import Delayed

from ecogscale.errors import InputError, LeftOut
from ecogscale.fusing import fused
from ecogscale.sources.context import Heads
from ecogscale.sources.options import Options
from ecogscale.sources.patient import PatientPlan
from ecogscale.store.cohort import Cohort, sessions_of

_FEW_PATIENTS = 16  # up to whom each one's work is shared out over the workers


def summarise(patient: Cohort, options: Options, context: Heads) -> Delayed:
    [label] = patient.patients
    try:
        plan = PatientPlan(sessions_of(patient), context.anatomies[label], options)
    except InputError as error:
        raise LeftOut(str(error)) from error
    summary = plan.summary(context.solutions[label])
    if len(context.anatomies) <= _FEW_PATIENTS:
        return summary
    # Left in parts, later patients' lead fields are made early and pile up. The shared solution stays apart.
    return fused("maps", [summary, context.solutions[label]])[0]
