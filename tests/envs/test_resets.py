"""An episode that compiled code begins is the one that Python draws, and the reference engine runs."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from support import assert_same_result

from bp_gym import BpGymError, BpGymWarning, Fading, Losses, Scenario, Scheme, Traffic
from bp_gym.agents import to_pyg
from bp_gym.compiled import scores
from bp_gym.compiled.jit.pins import Pinned, kind_of
from bp_gym.envs.batch import pin_of
from bp_gym.errors import frozen
from bp_gym.scenarios.recipe import Numbers

ADAPTIVE, PADDED = "bp_gym/AdaptiveRouting-v0", "bp_gym/AdaptiveRoutingPadded-v0"
LINKS, NETWORK = "bp_gym/LinkControl-v0", "bp_gym/NetworkControl-v0"
SMALL = {"nodes": [9, 14, 20], "slots": 45, "interval": 20}
CASES = {
    "plain": {},
    "two nodes": {"nodes": 2, "slots": 1},
    "radius": {"conflict_radius": (0, 2.5), "selection": "literal", "scheme": "sp-xr-expq"},
    "no radius": {"conflict_radius": 0, "selection": "released", "scheme": "edr-sjb", "reward": "backlog"},
    "sparse": {"nodes": 12, "density": 1, "flows_per_node": 0, "scheme": "bp", "reward": "delivery"},
    "many links": {"nodes": 60, "density": 9, "conflict_radius": 0.2, "slots": 6, "interval": 4},
    "sinks": {"traffic": Traffic(0.3, (0, 3), 20, burst_slots=100, sinks=2), "selection": "shared"},
    "no traffic": {"traffic": Traffic(0, 0), "reward": "throughput"},
    "slow links": {"link_rate": (0.2, 3), "rate_deviation": 2, "scheme": Scheme("r/(xr)", 3, "hol", 7)},
    "steady links": {"link_rate": 5, "rate_deviation": 0, "traffic": "heavy-bursts", "reward": "smooth_waiting"},
    "limits": {"buffer": 30, "deadline": 6, "reward": "waiting"},
    "no time": {"deadline": 0, "max_links": 200},
    "outages": {"losses": Losses((0, 1), 1e6), "link_rate": (0.001, 9)},
    "fading": {"fading": Fading(1.5, 4), "losses": Losses(0.3)},
    "on-off": {"traffic": Traffic(0.4, on_share=0.2, on_slots=5), "deadline": 9},
    "no streams": {"traffic": Traffic(1, on_share=1), "losses": Losses(1)},
    "tasks": {"task": ["default", "harsh", "lossy"]},
}
# The options that an action of weights, gains and priorities can take.
CONTROL_CASES = {
    name: CASES[name]
    for name in ("two nodes", "sparse", "many links", "sinks", "no traffic", "outages", "fading", "on-off", "tasks")
} | {"held": {"selection": "held", "scheme": "edr-hol", "buffer": 9, "conflicts": True, "max_commodities": 12}}


def make(name, **options):
    options = SMALL | options
    if name == "bp_gym/Routing-v0":
        del options["interval"]
    return gym.make(name, disable_env_checker=True, **options).unwrapped


def is_compiled(env):
    """Whether compiled code began its episode."""
    return isinstance(env.episode.progress, Pinned)


def assert_alike(ours, theirs, episodes, check=lambda: None):
    """Over that many episodes from one seed. What each step gave must also outlast the later ones."""
    ours.action_space.seed(0)
    kept = []
    for seed in [3] + [None] * (episodes - 1):
        kept.append((ours.reset(seed=seed), theirs.reset(seed=seed)))
        while not theirs.episode.done:
            action = ours.action_space.sample()
            kept.append((ours.step(action), theirs.step(action)))
            check()
        assert ours.np_random.bit_generator.state == theirs.np_random.bit_generator.state
    for found, expected in kept:
        assert data_equivalence(found, expected, exact=True)


def each(name, cases, **more):
    return [pytest.param(name, options | more, id=f"{name}, {case}") for case, options in cases.items()]


CONTROLS = *each(NETWORK, CONTROL_CASES), *each(LINKS, {"tasks": CASES["tasks"], "literal": {"selection": "literal"}})


@pytest.mark.parametrize(
    ("name", "options"),
    [*each("bp_gym/Routing-v0", CASES), *each(ADAPTIVE, CASES), *each(PADDED, CASES, conflicts=True), *CONTROLS],
)
def test_a_compiled_episode_equals_the_reference(name, options):
    ours, theirs = (make(name, engine=engine, **options) for engine in ("compiled", "reference"))

    def check():
        assert is_compiled(ours)

    assert_alike(ours, theirs, 3, check)
    assert ours.instance == theirs.instance
    assert ours.instance.network.conflict_radius == theirs.instance.network.conflict_radius
    assert_same_result(ours.result, theirs.result)


@pytest.mark.parametrize(("name", "options"), [*each(PADDED, CASES), *CONTROLS])
@pytest.mark.parametrize("steps", [0, 1])
def test_a_copy_goes_on_where_the_episode_stands(name, options, steps):
    ours, theirs = (make(name, record=record, **options) for record in (False, True))
    ours.reset(seed=1), theirs.reset(seed=1), ours.action_space.seed(0)
    for action in [ours.action_space.sample()] * steps:
        ours.step(action), theirs.step(action)
    assert is_compiled(ours)
    twins = [copy.deepcopy(ours), pickle.loads(pickle.dumps(ours)), ours]
    while not theirs.episode.done:
        expected = theirs.step(action := ours.action_space.sample())
        assert all(data_equivalence(twin.step(action), expected, exact=True) for twin in twins)
    assert_same_result(ours.result, theirs.result)
    np.testing.assert_array_equal(ours.episode.predicted, theirs.episode.predicted)


@pytest.mark.parametrize("name", [PADDED, NETWORK])
def test_reading_changes_nothing(name):
    ours, theirs = make(name, task="harsh", render_mode="rgb_array"), make(name, task="harsh")

    def read():
        episode, pin = ours.episode, ours.episode.pin
        assert ours.result.slots == episode.simulation.slot and ours.instance.slots == 45
        episode.observe(), episode.info(), episode.simulation.slack, pickle.dumps(ours), ours.topology_mark
        assert episode.done or episode.simulation.forecast(0).slot == episode.simulation.slot
        assert ours.episode is episode and episode.pin is pin and is_compiled(ours)

    assert_alike(ours, theirs, 3, read)


def test_an_episode_uses_the_last_ones_memory_only_if_nothing_refers_to_that():
    env, action = make(PADDED, nodes=14), np.zeros(make(PADDED, nodes=14).action_space.shape)
    env.reset(seed=0), env.step(action)
    workspace, instance, result = env.workspace, env.instance, env.result
    env.reset(), env.step(action)
    assert env.workspace is workspace
    assert instance == env.scenario.draw(0)
    (twin := make(PADDED, nodes=14, engine="reference")).reset(seed=0), twin.step(action)
    assert_same_result(result, twin.result)
    simulation, expected = env.episode.simulation, env.result
    env.reset(), env.step(action)
    assert env.workspace is not workspace
    assert_same_result(simulation.result(), expected)


@pytest.mark.parametrize("name", [PADDED, NETWORK])
def test_a_users_own_slots_and_the_batch_take_turns_on_the_same_arrays(name):
    envs = [make(name, task="harsh", interval=7, engine=engine) for engine in ("compiled", "reference")]
    found, action = [], np.full(envs[0].action_space.shape, 0.1)
    for env in envs:
        env.reset(seed=2), env.step(action)
        env.episode.act(-action), env.episode.advance()
        found.append([env.step(action), env.episode.observe(), env.step(-action)])
    assert data_equivalence(*found, exact=True)
    assert is_compiled(envs[0])


@pytest.mark.parametrize("name", ["bp_gym/Routing-v0", PADDED, LINKS, NETWORK])
def test_compiled_code_and_python_make_members_of_one_kind(name):
    """One kernel reads both from their addresses."""
    env = make(name)
    env.reset(seed=0)
    compiled = env.episode.pin.step.args[0]
    env.reset(options={"instance": env.instance})
    assert kind_of(pin_of(env.episode)._kept[0]) == compiled


def test_an_episode_keeps_the_terms_and_the_scenario_that_it_began_with():
    ours, theirs = make(ADAPTIVE), make(ADAPTIVE, engine="reference")
    action = np.full(ours.action_space.shape, 0.1)
    for env in (ours, theirs):
        env.reset(seed=0), env.step(action)
        env.scheme, env.scenario = Scheme("hops", 2, "hol"), Scenario(nodes=7, slots=30, buffer=5)
    assert_same_result(ours.result, theirs.result)
    assert_alike(ours, theirs, 3)
    assert is_compiled(ours)


@pytest.mark.parametrize(("name", "options"), [(PADDED, {}), (NETWORK, {"task": "harsh"})])
@pytest.mark.parametrize("size", [2**10, 2**14, 2**15, 2**16])
def test_python_begins_an_episode_that_outgrows_its_arena(monkeypatch, name, options, size):
    monkeypatch.setattr(Numbers, "bytes_for", lambda *_: size)
    ours, found = make(name, **options), []
    assert_alike(ours, make(name, engine="reference", **options), 8, lambda: found.append(is_compiled(ours)))
    assert not all(found)


def test_cliques_that_do_not_fit_the_arena_are_not_cut_short():
    dense = {"nodes": 30, "density": 8, "conflict_radius": 0.7, "slots": 2}
    ours, found = make(NETWORK, **dense), []
    assert_alike(ours, make(NETWORK, engine="reference", **dense), 6, lambda: found.append(is_compiled(ours)))
    assert set(found) == {False, True}


def test_fading_that_meets_the_limit_on_rates_still_warns():
    with pytest.warns(BpGymWarning, match="Rates stop"):
        make(ADAPTIVE, link_rate=9000, fading=Fading(2, 5)).reset(seed=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nodes": 30, "density": 0.02}, "No connected network"),
        ({"traffic": Traffic(1, 0, 5e6)}, "Too many packets"),
    ],
)
def test_a_draw_that_fails_names_its_cause(options, cause):
    env = make(ADAPTIVE, **options)
    with pytest.raises(BpGymError, match=cause):
        env.reset(seed=0)
    with pytest.raises(ResetNeeded):
        env.step(env.action_space.sample())


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937])
@pytest.mark.parametrize("shared", [False, True])
def test_a_users_own_generators_give_the_instances_that_they_draw(bits, shared):
    envs = gym.make_vec("bp_gym/RoutingPadded-v0", 3, threads=1, nodes=9, slots=20)
    ours, theirs = (
        [np.random.Generator(bits(0))] * 3 if shared else [np.random.Generator(bits(seed)) for seed in range(3)]
        for _ in range(2)
    )
    envs.set_attr("np_random", ours)
    envs.reset(), envs.step(envs.action_space.sample())
    drawn = [Scenario(nodes=9, slots=20).draw(rng) for rng in theirs * 2]
    assert [env.instance for env in envs.envs] == drawn[3:]


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("name", ["bp_gym/Routing-v0", PADDED, NETWORK])
def test_a_vector_of_compiled_and_python_episodes_equals_the_reference(name, threads):
    options = {PADDED: SMALL, NETWORK: SMALL | CASES["tasks"]}.get(name, {"nodes": [9, 14], "slots": 45})
    ours = gym.make_vec(name, 4, threads=threads, **options)
    theirs = gym.make_vec(name, 4, "sync", {"autoreset_mode": "SameStep"}, engine="reference", **options)
    assert data_equivalence(ours.reset(seed=0), theirs.reset(seed=0), exact=True)
    ours.action_space.seed(0)
    for step in range(10):
        actions = ours.action_space.sample()
        assert data_equivalence(ours.step(actions), theirs.step(actions), exact=True)
        for index in range(3) if step in (2, 3) else [step % 3]:
            assert ours.envs[index].instance == theirs.envs[index].unwrapped.instance
        assert is_compiled(ours.envs[3])


def test_graphs_need_no_python_episode():
    ours, theirs = (to_pyg(gym.make_vec(ADAPTIVE, 3, engine=engine, **SMALL)) for engine in ("compiled", "reference"))
    found, expected = ours.reset(seed=0), theirs.reset(seed=0)
    for _ in range(5):
        assert found[0].x.equal(expected[0].x)
        assert found[0].edge_index.equal(expected[0].edge_index)
        action = 1 / (2 + found[0].x[:, 1])
        found, expected = ours.step(action), theirs.step(action)
    assert all(map(is_compiled, ours.unwrapped.envs))


def test_graphs_of_every_control_need_no_python_episode():
    options = SMALL | CASES["tasks"]
    ours, theirs = (to_pyg(gym.make_vec(NETWORK, 3, engine=engine, **options)) for engine in ("compiled", "reference"))
    found, expected = ours.reset(seed=0), theirs.reset(seed=0)
    for _ in range(5):
        for name in ("x_dict", "edge_index_dict"):
            assert all(part.equal(getattr(expected[0], name)[key]) for key, part in getattr(found[0], name).items())
        action = {kind: found[0][kind].x[:, :2] - 1 for kind in ("link", "queue")}
        found, expected = ours.step(action), theirs.step(action)
    assert all(map(is_compiled, ours.unwrapped.envs))


def test_an_episode_that_was_stopped_takes_no_step_until_a_reset(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    env = make(PADDED)
    first, action = env.reset(seed=0), np.zeros(env.action_space.shape)
    monkeypatch.setattr(env.episode.pin, "step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        env.step(action)
    with pytest.raises(BpGymError, match="Ctrl-C"):
        env.step(action)
    assert data_equivalence(env.reset(seed=0), first, exact=True)


@pytest.mark.parametrize("form", [frozen, np.float32])  # as kernels meet them, or it would compile again
def test_the_compiled_sum_has_the_last_bit_of_numpys(form):
    values = form(np.random.default_rng(0).uniform(10, 42, 20_000))
    for count in [*range(300), 1023, 1024, 8193, 20_000]:
        assert scores.pairwise_sum(values[:count]) == values[:count].sum()
