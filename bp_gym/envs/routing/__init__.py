"""The paper's problem: a duty cycle for each link, given once, at intervals, or for each topology."""

from bp_gym.envs.routing.envs import RoutingEnv

__all__ = ["RoutingEnv"]
