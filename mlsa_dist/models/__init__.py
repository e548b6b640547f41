"""Models: how one sample is drawn at a bias level, coupled with the levels below."""

from mlsa_dist.models.base import EXACT, Leg, Model, Sampler
from mlsa_dist.models.level import LevelModel
from mlsa_dist.models.marginals import marginal
from mlsa_dist.models.nested import NestedModel
from mlsa_dist.models.plain import PlainModel
from mlsa_dist.models.sde import SDEModel
from mlsa_dist.models.tables import ScenarioTable

__all__ = [
    "EXACT",
    "Leg",
    "LevelModel",
    "Model",
    "NestedModel",
    "PlainModel",
    "SDEModel",
    "Sampler",
    "ScenarioTable",
    "marginal",
]
