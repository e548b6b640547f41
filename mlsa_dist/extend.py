"""What a method of your own is written with. See docs/extending.md.

A `Method` holds settings, and turns a target and an accuracy into a `Plan`. The plan asks for
`Job`s, which run on any worker and draw coupled samples at some `Leg`s. From their `Result`s it
makes the `Outcome` of one replica.
"""

from mlsa_dist.errors import InputError, SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Job, Method, Plan, Result, Settings
from mlsa_dist.methods.moments import Moments
from mlsa_dist.models import EXACT, Leg
from mlsa_dist.outcome import Extra, Flag, Level, Outcome

__all__ = [
    "EXACT",
    "Extra",
    "Flag",
    "InputError",
    "Job",
    "Leg",
    "Level",
    "Method",
    "Moments",
    "Outcome",
    "Plan",
    "Result",
    "SampleError",
    "Settings",
    "Stream",
]
