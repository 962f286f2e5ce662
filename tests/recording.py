"""What a release gives for every id and shipped agent, in a form that holds on any processor.

`python tests/recording.py RELEASE` prints what that release was the first to offer. Each
`data/recorded/RELEASE.json` is that release's own output, and is never made again.
So this script uses public names alone.
"""

import json
import sys
import zlib

import gymnasium as gym
import numpy as np

import bp_gym

IDS = [f"bp_gym/{kind}Routing{form}-v0" for form in ("", "Padded") for kind in ("", "Adaptive", "Mobile")]
AGENTS = ["gcn", "mlp", "ppo", "latency-gnn", "latency-gnn-no-traffic", "latency-gnn-shared"]
OPTIONS = [
    {},
    {"nodes": 40, "slots": 330, "selection": "shared", "reward": "improvement"},
    {"nodes": 30, "slots": 250, "selection": "released", "scheme": "sp-xr-min-expq", "reward": "duty_mse"},
    {"nodes": 25, "slots": 210, "selection": "literal", "scheme": "edr-sjb", "conflict_radius": (0, 1.5)},
]
AGENT_SEEDS = (0, 1)
REACTING_IDS = [f"bp_gym/{name}-v0" for name in ("NodeRouting", "LinkControl", "LinkControlPadded")]
REACTING_OPTIONS = [
    {"nodes": 30, "slots": 250},
    {"task": "harsh", "nodes": 25, "slots": 300, "interval": 7, "reward": "waiting"},
    {"task": "mobility", "nodes": 20, "slots": 230, "selection": "held", "reward": "improvement", "buffer": 60},
    {"task": "failures", "nodes": 16, "slots": 250, "maintenance": "neighbour", "reward": "delivery"},
]
CONTROLLERS = ["tracking", "control-gnn", "prices-priority", "shortest-path"]
CONTROLLER_TASKS = ["lossy", "outages", "buffers", "harsh", "failures", "mobility"]
AUTORESET_MODES = ["SameStep", "NextStep"]
NETWORK_ID = "bp_gym/NetworkControl-v0"
WIRED_TASKS = ["wired", "wired-harsh"]
WIRED_OPTIONS = [{"task": task, "nodes": 14, "slots": 150} for task in WIRED_TASKS]
WIRED_POLICIES = ["bp", "sp-r-min", *CONTROLLERS]
GRAPH_AGENTS = ["network-gnn", "network-gnn-every-10"]
GRAPH_TASKS = ["outages", "harsh", "wired"]
LOCAL_ID = "bp_gym/LocalControl-v0"
SIGNALLING_TASKS = ["bidding", "csma", "bidding-outages"]
SIGNALLING_OPTIONS = [{"task": task, "nodes": 14, "slots": 120} for task in SIGNALLING_TASKS]


def counts(result):
    """Whole numbers, which every processor must give exactly."""
    tables = result.arrived, result.delivered, result.delay_sum, result.scheduled, result.carried, result.queued
    return [int(result.delay_sum.sum()), zlib.crc32(np.concatenate(tables).astype("<i8").tobytes())]


def column_sums(observation):
    if isinstance(observation, np.ndarray):
        return np.array([observation.sum(dtype=float), observation @ np.linspace(0, 1, len(observation))])
    if isinstance(observation, dict) and "queues" in observation:
        links, nodes, commodities = (len(observation[f"{kind}_mask"]) for kind in ("link", "node", "commodity"))
        rows = {"links": links, "nodes": nodes, "queues": nodes * commodities}
        tables = [observation[name].reshape(count, -1) for name, count in rows.items()]
        return np.concatenate([*(table.sum(axis=0, dtype=float) for table in tables), column_sums(observation["ends"])])
    if isinstance(observation, dict):
        return observation["features"].reshape(len(observation["mask"]), -1).sum(axis=0, dtype=float)
    return np.append(observation.nodes.sum(axis=0, dtype=float), observation.edge_links.sum(dtype=float))


def random_action(space, rng):
    low, high = (-0.5, 0.25) if space.low.min() < 0 else (0.02, 0.08)
    return rng.uniform(low, high, space.shape).astype(np.float32)


def episode(name, seed, options=None):
    options = options or (OPTIONS if name in IDS else REACTING_OPTIONS)
    env, rng = gym.make(name, **options[seed]), np.random.default_rng(seed)
    seen, rewards, done = column_sums(env.reset(seed=seed)[0]), [], False
    while not done:
        observation, reward, done, _, _ = env.step(random_action(env.action_space, rng))
        seen, rewards = seen + column_sums(observation), [*rewards, reward]
    return {"counts": counts(env.unwrapped.result), "rewards": rewards, "seen": seen.tolist()}


def agent_episode(name, seed, action=None):
    """PyTorch's last bits vary, so the agent's own action is compared loosely, and a recorded one is replayed."""
    agent = bp_gym.agents.load(name)
    env = gym.make("bp_gym/Routing-v0", nodes=20, scheme=agent.scheme)
    own = agent(env.reset(seed=seed)[0])
    env.step(own if action is None else np.float32(action))
    return {"scheme": agent.scheme, "action": [float(str(x)) for x in own], "counts": counts(env.unwrapped.result)}


def vector_steps(name, mode):
    """Seven steps of three environments, with losses, drops, ends and resets among them."""
    options = {"task": "harsh", "nodes": [12, 18], "slots": 120, "autoreset_mode": mode}
    options |= {"mobility": bp_gym.Mobility(50)} if "Mobile" in name else {}
    options |= {"interval": 40} if name not in IDS or "Adaptive" in name else {}
    envs, rng, rows = gym.make_vec(name, 3, **options), np.random.default_rng(0), []
    envs.reset(seed=4)
    for _ in range(7):
        observations, rewards, terminated, _, infos = envs.step(random_action(envs.action_space, rng))
        seen = sum(map(column_sums, gym.vector.utils.iterate(envs.observation_space, observations)))
        reported = [infos.get("final_info", infos)[key].sum() for key in ("latency", "duty_cycle", "failed", "expired")]
        rows.append([*rewards, *terminated, seen.sum(), *reported])
    return [[*map(float, row)] for row in rows] + [[counts(result)[1] for result in envs.get_attr("result")]]


def task_instance(task):
    return bp_gym.TASKS[task].changed(nodes=30, slots=400).draw(7)


def first_controls(name, task):
    """PyTorch's last bits vary, so these and the latency are compared loosely."""
    policy = bp_gym.agents.Policy.named(name)
    controls = policy.agent(policy.start(task_instance(task)))
    sums = [np.log(part).mean() for part in (controls.weights, controls.priority)]
    return {"controls": [*sums, *controls.weights[:5]], "latency": policy.run(task_instance(task)).latency}


def wired_episodes(name):
    """The mobile ids need links that change."""
    more = {"failures": bp_gym.Failures(50, 0.1)} if "Mobile" in name else {}
    return [episode(name, seed, [own | more for own in WIRED_OPTIONS]) for seed in range(len(WIRED_OPTIONS))]


def first_action(name, task, played_in=NETWORK_ID):
    """PyTorch's last bits vary, so the first action and the latency are compared loosely."""
    policy, instance = bp_gym.agents.Policy.named(name), task_instance(task)
    env = gym.make(played_in, task=task, nodes=30, interval=policy.interval, conflicts=True)
    tables = policy.agent(env.reset(options={"instance": instance})[0]).values()
    values = [value for table in tables for value in (*table.abs().mean(dim=0), *table[:4].flatten())]
    return {"action": [*map(float, values)], "latency": policy.run(instance).latency}


def first_release():
    ids = {name: [episode(name, seed) for seed in range(len(OPTIONS))] for name in IDS}
    return {"ids": ids, "agents": {name: [agent_episode(name, seed) for seed in AGENT_SEEDS] for name in AGENTS}}


def third_release():
    policies = {name: bp_gym.agents.Policy.named(name) for name in CONTROLLERS}
    return {
        "ids": {name: [episode(name, seed) for seed in range(len(REACTING_OPTIONS))] for name in REACTING_IDS},
        "controllers": {
            name: [counts(policy.run(task_instance(task))) for task in CONTROLLER_TASKS]
            for name, policy in policies.items()
        },
        "priority-gnn": [first_controls("priority-gnn", task) for task in CONTROLLER_TASKS],
        "vectors": {name: [vector_steps(name, mode) for mode in AUTORESET_MODES] for name in IDS + REACTING_IDS},
    }


def fourth_release():
    policies = {name: bp_gym.agents.Policy.named(name) for name in WIRED_POLICIES}
    return {
        "ids": {NETWORK_ID: [episode(NETWORK_ID, seed) for seed in range(len(REACTING_OPTIONS))]},
        "vectors": {NETWORK_ID: [vector_steps(NETWORK_ID, mode) for mode in AUTORESET_MODES]},
        "wired ids": {name: wired_episodes(name) for name in [*IDS, *REACTING_IDS, NETWORK_ID]},
        "wired policies": {
            name: [counts(policy.run(task_instance(task))) for task in WIRED_TASKS] for name, policy in policies.items()
        },
        "graph agents": {name: [first_action(name, task) for task in GRAPH_TASKS] for name in GRAPH_AGENTS},
    }


def signalling_episodes(name):
    return [episode(name, seed, SIGNALLING_OPTIONS) for seed in range(len(SIGNALLING_OPTIONS))]


def signalling_results(name):
    results = [bp_gym.agents.Policy.named(name).run(task_instance(task)) for task in SIGNALLING_TASKS]
    return [[*counts(one), *(int(count.sum()) for count in (one.bids, one.beacons, one.collided))] for one in results]


def newer_agents():
    return {
        "ppo-gnn": [first_action("ppo-gnn", task) for task in GRAPH_TASKS],
        "local-gnn": [first_action("local-gnn", task, LOCAL_ID) for task in SIGNALLING_TASKS],
    }


def fifth_release():
    return {
        "ids": {LOCAL_ID: [episode(LOCAL_ID, seed) for seed in range(len(REACTING_OPTIONS))]},
        "vectors": {LOCAL_ID: [vector_steps(LOCAL_ID, mode) for mode in AUTORESET_MODES]},
        "wired ids": {LOCAL_ID: wired_episodes(LOCAL_ID)},
        "signalling ids": {name: signalling_episodes(name) for name in [IDS[0], NETWORK_ID, LOCAL_ID]},
        "signalling policies": {name: signalling_results(name) for name in ("sp-r-min", "tracking", "local")},
        "graph agents": newer_agents(),
    }


if __name__ == "__main__":
    releases = {"0.1.0": first_release, "0.3.0": third_release, "0.4.0": fourth_release, "0.5.0": fifth_release}
    print(json.dumps(releases[sys.argv[1]]()))
