"""Every id against every way to bring an agent: `evaluate` gives what playing the environment gives, or refuses."""

import functools

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize
from support import play, requires_pettingzoo, requires_pyg_layers

import bp_gym
from bp_gym import BpGymError, BpGymWarning, Scenario
from bp_gym.agents import Policy, from_padded, from_sb3, load
from bp_gym.agents.catalogue import NAMES
from bp_gym.envs.registration import ENTRY_POINTS
from bp_gym.evaluate import evaluate
from bp_gym.train import LatencyConfig, MseConfig, PriorityConfig, train

SMALL = {"nodes": 12, "slots": 130}
TINY = {"nodes": (12,), "slots": 50, "instances": 2, "validation_instances": 1, "width": 4, "depth": 1}
NODES = "bp_gym/NodeRouting-v0"


def maker(name):
    """Every term differs from its default."""
    terms = {"selection": "held" if name == NODES or "Control" in name else "shared", "maintenance": "neighbour"}
    terms |= {"signalling": None}  # beacons would stand in place of that maintenance
    terms |= {"interval": 40} if gym.make(name).unwrapped.terms.interval else {}
    return functools.partial(gym.make, name, **SMALL, **terms)


def score(agent, instance):
    return evaluate({"mine": agent}, [], instances=[instance], progress=False).rows["latency"][0]


def main_key(parts):
    return "links" if "links" in list(parts) else "features"


def numbers(observation):
    is_dict = isinstance(observation, dict)
    values = observation[main_key(observation)] if is_dict else getattr(observation, "nodes", observation)
    return np.ravel(values).astype(np.float32)


def lively(env):
    size = env.action_space.shape[0]
    return lambda observation: np.abs(np.sin(np.arange(size) + numbers(observation).sum(dtype=float)))


class Module(torch.nn.Module):
    def __init__(self, size):
        super().__init__()
        self.phase = torch.nn.Parameter(torch.arange(float(size)))

    def forward(self, observation):
        return (self.phase + float(numbers(observation).sum())).sin().abs()


def model_on(env):
    torch.manual_seed(0)
    policy = "MultiInputPolicy" if isinstance(env.observation_space, gym.spaces.Dict) else "MlpPolicy"
    model = PPO(policy, env, n_steps=2, batch_size=2, n_epochs=1).learn(2)
    model.policy.action_net.weight.data *= 100
    return model


def predicting(model, prepare=lambda observation: observation):
    return lambda observation: model.predict(prepare(observation), deterministic=True)[0]


# Each way gives the agent for `evaluate`, an environment, and the function that plays it.
def a_function(make, tmp_path):
    return from_padded(lively(make()), make()), make(), lively(make())


def a_function_with_attributes(make, tmp_path):
    env, function = make().unwrapped, lively(make())
    vars(function).update(scheme=env.scheme, selection=env.selection, maintenance="neighbour")
    function.interval = env.terms.interval
    return function, env, function


def a_module(make, tmp_path):
    module = Module(make().action_space.shape[0])
    agent = from_padded(module, make())
    module.phase.data += 1  # training goes on
    return agent, make(), Module(len(module.phase))


def a_run_folder(make, tmp_path):
    folder = train(LatencyConfig(out=tmp_path, selection="shared", learning_rate=0.5, workers=1, **TINY))
    return folder, make(scheme="sp-xr", maintenance="ideal"), load(folder)


def sb3_live(make, tmp_path):
    agent = from_sb3(model := model_on(make()))
    model.save(tmp_path / "then")
    model.learn(8)
    return agent, make(), predicting(PPO.load(tmp_path / "then"))


def sb3_saved(make, tmp_path):
    (model := model_on(make())).save(tmp_path / "model")
    return from_sb3(PPO.load(tmp_path / "model")), make(), predicting(model)


def sb3_normalised(make, tmp_path):
    keys = [main_key(space)] if isinstance(space := make().observation_space, gym.spaces.Dict) else None
    model = model_on(envs := VecNormalize(DummyVecEnv([make]), norm_obs_keys=keys))
    return from_sb3(model), make(), predicting(model, envs.normalize_obs)


def a_vector(make, tmp_path):
    return from_padded(lively(make()), gym.make_vec(*make.args, 2, **make.keywords)), make(), lively(make())


def wrappers(make, tmp_path):
    def wrapped():
        env = gym.wrappers.TransformObservation(make(), lambda seen: numbers(seen)[:9], gym.spaces.Box(0, 99, (9,)))
        return gym.wrappers.TransformAction(gym.wrappers.RecordEpisodeStatistics(env), np.square, None)

    return from_padded(lively(make()), wrapped()), wrapped(), lively(make())


WAYS = [a_function, a_function_with_attributes, a_module, a_run_folder, sb3_live, sb3_saved, sb3_normalised]


@pytest.mark.parametrize("way", [*WAYS, a_vector, wrappers], ids=lambda way: way.__name__)
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_evaluate_gives_the_latency_of_the_environment(name, way, tmp_path):
    make = maker(name)
    core = make().unwrapped
    instance, graph = core.scenario.draw(1), isinstance(core.observation_space, gym.spaces.Graph)
    if way.__name__.startswith("sb3") and graph:
        with pytest.raises(BpGymError, match="other spaces than that environment"):  # SB3 cannot train on graphs
            from_sb3(model_on(gym.make("bp_gym/RoutingPadded-v0", **SMALL)), make())
    elif way in (a_function_with_attributes, a_run_folder) and not (graph and core.terms.gives_duty_cycles):
        # These read the graph and give duty cycles. A function for another id fails, and is told what to do.
        with pytest.raises(Exception, match="from_padded"):
            score(lambda observation: core.action_space.sample()[:1] * observation["features"], instance)
    else:
        agent, env, function = way(make, tmp_path)
        assert score(agent, instance) == pytest.approx(play(env, instance, function), rel=1e-12)


def play_team(team, instance, function):
    observations, _ = team.reset(options={"instance": instance})
    while team.agents:
        observations, *_, infos = team.step(function(observations))
    return infos["node_0"]["latency"]


@requires_pettingzoo
@pytest.mark.parametrize("normalised", [False, True])
def test_a_team_through_supersuit(normalised):
    import supersuit

    team, instance = bp_gym.parallel_env(interval=40, **SMALL), Scenario(**SMALL).draw(1)
    envs = supersuit.concat_vec_envs_v1(supersuit.pettingzoo_env_to_vec_env_v1(team), 1, base_class="stable_baselines3")
    envs = VecNormalize(envs) if normalised else envs
    act = predicting(model := model_on(envs), envs.normalize_obs if normalised else np.asarray)
    played = play_team(team, instance, lambda seen: dict(zip(seen, act(np.stack([*seen.values()])), strict=True)))
    assert score(from_sb3(model), instance) == pytest.approx(played, rel=1e-12)


@requires_pettingzoo
@pytest.mark.parametrize("wrap", ["frame_skip_v0", "sticky_actions_v0", "delay_observations_v0", "frame_stack_v1"])
def test_a_team_works_in_supersuits_wrappers_which_are_then_refused(wrap):
    import supersuit

    team = getattr(supersuit, wrap)(bp_gym.parallel_env(interval=20, **SMALL), 0.5 if "sticky" in wrap else 2)
    team.reset(seed=0)
    assert team.step({name: team.action_space(name).sample() for name in team.agents})[1]["node_0"] < 0
    with pytest.raises(BpGymError, match="cannot be repeated"):
        from_padded(lambda seen: seen, team)


class Smoothing(gym.ObservationWrapper):
    last = 0

    def observation(self, observation):
        self.last = (self.last + observation) / 2
        return self.last


class Peeking(gym.ObservationWrapper):
    def observation(self, observation):
        return observation * self.unwrapped.result.delivery_rate


class Exploring(gym.ActionWrapper):
    def action(self, action):
        return action * (self.np_random.random() > 1e-9)


class Repeating(gym.RewardWrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


NOISY = functools.partial(
    gym.wrappers.TransformAction, func=lambda a: a * np.random.default_rng().random(), action_space=None
)


@pytest.mark.parametrize(
    "wrap", [Smoothing, Peeking, Exploring, Repeating, NOISY, lambda env: gym.wrappers.StickyAction(env, 0.5)]
)
def test_a_wrapper_with_a_memory_randomness_or_a_look_inside_is_refused(wrap):
    (env := wrap(maker(NODES)())).reset(seed=0)
    with pytest.raises(BpGymError, match=r"wrapper \w+ .* cannot be repeated.*from_padded"):
        score(from_padded(lively(env), env), Scenario(**SMALL).draw(1))


def test_statistics_and_wrappers_in_other_processes():
    def make():
        return gym.wrappers.NormalizeObservation(maker(NODES)())

    envs, twin, instance = gym.vector.AsyncVectorEnv([make] * 2, context="fork"), make(), Scenario(**SMALL).draw(1)
    envs.reset(seed=0)
    envs.step(envs.action_space.sample())
    twin.obs_rms, twin.update_running_mean = envs.get_attr("obs_rms")[0], False
    with pytest.warns(BpGymWarning, match="those of the first"):
        agent = from_padded(lively(twin), envs)
    envs.close()
    assert score(agent, instance) == pytest.approx(play(twin, instance, lively(twin)), rel=1e-12)
    envs = SubprocVecEnv([lambda: Monitor(maker(NODES)())], "fork")
    assert from_padded(lively(twin), envs).interval == 40
    envs.close()
    envs = SubprocVecEnv([lambda: Repeating(maker(NODES)())], "fork")
    with pytest.raises(BpGymError, match="Repeating runs in another process"):
        from_padded(lively(twin), envs)
    envs.close()


def test_a_vector_of_unlike_environments_is_refused():
    envs = DummyVecEnv([maker(NODES), functools.partial(maker(NODES), interval=7)])
    with pytest.raises(BpGymError, match="differ in their options"):
        from_padded(lively(envs), envs)


@pytest.mark.parametrize("change", [{"interval": 65}, {"selection": "shared"}])
def test_a_saved_model_that_changed_its_environment_must_be_told_which(tmp_path, change):
    model, later = model_on(maker(NODES)()), maker(NODES)(**change)
    model.set_env(later)
    model.save(tmp_path / "model")
    with pytest.raises(BpGymError, match="env="):
        from_sb3(PPO.load(tmp_path / "model"))
    assert from_sb3(PPO.load(tmp_path / "model"), later).terms == from_sb3(model).terms == later.unwrapped.terms


def test_a_policy_calls_its_agent_or_raises():
    instance, function = Scenario(**SMALL).draw(1), lambda observation: observation.nodes[:, 1] / 99
    played = play(gym.make("bp_gym/Routing-v0"), instance, function)
    assert Policy(agent=function).run(instance).latency == played != Policy().run(instance).latency
    for scheme in "edr", "sp-r-min", "bp":
        with pytest.raises(BpGymError, match="no effect"):
            Policy(scheme, function)
    mismatches = {
        "selection='held'": Policy.named("prices"),
        "backlog=": Policy("edr-sjb"),
        "has a scheduler": Policy(scheduler=bp_gym.local_greedy),
    }
    for message, policy in mismatches.items():
        with pytest.raises(BpGymError, match=message):
            policy.advance(bp_gym.Simulation(instance))


def test_a_name_means_the_same_everywhere():
    instance = Scenario(**SMALL).draw(1)
    found = evaluate(NAMES, [], instances=[instance], progress=False)
    assert found.rows["latency"].tolist() == pytest.approx([Policy.named(one).run(instance).latency for one in NAMES])
    assert not found.summary["saw_future"].any()


@pytest.mark.parametrize(("kind", "selection"), [(MseConfig, "released"), (PriorityConfig, "held")])
def test_a_run_and_its_weights_keep_their_selection(tmp_path, kind, selection):
    folder = train(kind(out=tmp_path / "run", selection=selection, **TINY))
    weights = (folder / "agent.safetensors").rename(tmp_path / "alone.safetensors")
    assert Policy.of(load(weights)).selection == selection
    (folder / "agent.safetensors").write_bytes(load(weights).to_bytes(whole=False))  # as earlier releases wrote it
    assert Policy.of(load(folder)).selection == selection


@requires_pyg_layers
def test_each_load_of_a_users_module_has_its_own_weights(tmp_path):
    from torch_geometric.nn import GCNConv

    observation, module = gym.make("bp_gym/Routing-v0", **SMALL).reset(seed=0)[0], GCNConv(15, 1)
    runs = [train(MseConfig(out=tmp_path / name, **TINY), GCNConv(15, 1)) for name in "ab"]
    before = (first := load(runs[0], module))(observation)
    assert (load(runs[1], module)(observation) != before).any()
    np.testing.assert_array_equal(first(observation), before)


class Counting:
    def reset(self, seed):
        self.calls = 0

    def act(self, observation, power=1):
        self.calls += 1
        return np.random.default_rng(self.calls).random(len(observation.nodes)) ** power


def test_methods_and_partials_are_reset_with_their_object():
    instance, env = Scenario(**SMALL).draw(1), gym.make("bp_gym/Routing-v0")
    agents = Counting().act, functools.partial(Counting().act, power=1), from_padded(Counting().act, env)
    assert len({score(agent, instance) for agent in agents * 2}) == 1


def test_a_mistaken_agent_is_told_the_cure():
    with pytest.raises(IndexError, match="interval="):
        score(lambda seen: seen.nodes[:, bp_gym.ADAPTIVE_FEATURES.index("backlog")], Scenario(**SMALL).draw(1))


def test_wrappers_that_differ_within_a_vector_are_rejected():
    class ScaleAction(gym.ActionWrapper):
        def __init__(self, env, factor):
            super().__init__(env)
            self.factor = factor

        def action(self, action):
            return self.factor * action

    def create_env(factor):
        return ScaleAction(gym.make("bp_gym/RoutingPadded-v0", **SMALL), factor)

    envs = gym.vector.SyncVectorEnv([functools.partial(create_env, factor) for factor in (0.5, 1.0)])
    with pytest.raises(BpGymError, match="ScaleAction differs"):
        from_padded(lambda observation: observation["mask"], envs)
