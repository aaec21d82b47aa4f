"""From HPV infection to cervical cancer and its cost, for a whole country. See `equations.py`."""

from hpvjax.core.assembly import part
from hpvjax.models.lifecourse.model import Lifecourse
from hpvjax.models.lifecourse.parts.behaviour import Behaviour
from hpvjax.models.lifecourse.parts.cancer import Cancer
from hpvjax.models.lifecourse.parts.demography import Demography
from hpvjax.models.lifecourse.parts.hiv import Hiv
from hpvjax.models.lifecourse.parts.infection import Infection
from hpvjax.models.lifecourse.parts.missed import Missed
from hpvjax.models.lifecourse.parts.others import OtherDiseases
from hpvjax.models.lifecourse.parts.screening import Screening
from hpvjax.models.lifecourse.parts.vaccines import Protection
from hpvjax.models.lifecourse.stages import NaturalHistory, Stage

__all__ = [
    "Behaviour",
    "Cancer",
    "Demography",
    "Hiv",
    "Infection",
    "Lifecourse",
    "Missed",
    "NaturalHistory",
    "OtherDiseases",
    "Protection",
    "Screening",
    "Stage",
    "part",
]
