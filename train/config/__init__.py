"""Each trainer's configuration, which is also its flags."""

from bp_gym.train.config.base import OWN, TrainConfig
from bp_gym.train.config.graphs import (
    ActorCriticConfig,
    EvolutionConfig,
    GraphConfig,
    GraphPpoConfig,
    ImitationConfig,
    NaturalConfig,
)
from bp_gym.train.config.recipes import (
    ControlConfig,
    LatencyConfig,
    MseConfig,
    PairsConfig,
    PpoConfig,
    PriorityConfig,
    WeightNetworkConfig,
)

__all__ = [
    "CONFIGS",
    "OWN",
    "ActorCriticConfig",
    "ControlConfig",
    "EvolutionConfig",
    "GraphConfig",
    "GraphPpoConfig",
    "ImitationConfig",
    "LatencyConfig",
    "MseConfig",
    "NaturalConfig",
    "PairsConfig",
    "PpoConfig",
    "PriorityConfig",
    "TrainConfig",
    "WeightNetworkConfig",
]

CONFIGS = (
    *(MseConfig, PpoConfig, LatencyConfig, PriorityConfig, ControlConfig),
    *(GraphPpoConfig, ImitationConfig, ActorCriticConfig, EvolutionConfig),
)
