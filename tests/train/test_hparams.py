"""TensorBoard's HParams tab, queried through its backend in this process."""

import json

import pytest
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams.hparams_plugin import HParamsPlugin
from werkzeug.test import Client

from bp_gym.train import CONFIGS, GraphPpoConfig, MseConfig, train
from bp_gym.train.events import EventFile
from bp_gym.train.hparams import create_start_summary

ALL_STATUSES = ["STATUS_UNKNOWN", "STATUS_SUCCESS", "STATUS_RUNNING", "STATUS_FAILURE"]


def create_client(log_directory):
    multiplexer = plugin_event_multiplexer.EventMultiplexer()
    multiplexer.AddRunsFromDirectory(str(log_directory)).Reload()
    provider = data_provider.MultiplexerDataProvider(multiplexer, str(log_directory))
    routes = HParamsPlugin(TBContext(data_provider=provider)).get_plugin_apps()
    return lambda route, **request: Client(routes[route]).post("/", data=json.dumps(request)).json


def get_sorted_groups(query, column):
    order = [{"hparam": column, "order": "ORDER_ASC"}]
    return query("/session_groups", sliceSize=99, allowedStatuses=ALL_STATUSES, colParams=order)["sessionGroups"]


@pytest.mark.parametrize("step", [1, -1])
def test_every_option_of_every_trainer_has_a_sortable_column(tmp_path, step):
    configs = [config_class() for config_class in CONFIGS] + [
        GraphPpoConfig(nodes=20, buffer=100, losses=0.1, signalling=True, max_episode_steps=30, init="ppo-gnn"),
        GraphPpoConfig(nodes=(20, 30), buffer=(5, 9), losses=(0, 0.2), wired=False, max_episode_steps=4),
        GraphPpoConfig(conflict_radius=0.5, intervals=(2, 10), network="a.csv", quality=True),
        GraphPpoConfig(conflict_radius=(0, 1), network=("a.csv", "b.csv"), quality="etx", low_variance=True),
    ]
    for index, config in enumerate(configs[::step]):
        events = EventFile(tmp_path / f"{index:02}", 0)
        events.add(create_start_summary(config, config.settings()), 0)
        events.close()
    query = create_client(tmp_path)
    columns = {column["name"] for column in query("/experiment")["hparamInfos"]}
    assert columns >= {name for config in configs for name, value in config.settings().items() if value is not None}
    for column in columns:
        assert len(get_sorted_groups(query, column)) == len(configs)
    groups = get_sorted_groups(query, "max_episode_steps")
    assert [group["hparams"].get("max_episode_steps") for group in groups[:3]] == [4, 30, None]


def test_runs_show_their_options_metric_and_status(tmp_path):
    options = {"nodes": (8,), "slots": 20, "instances": 4, "validation_instances": 1}
    train(MseConfig(out=tmp_path / "mse", **options))
    train(GraphPpoConfig(out=tmp_path / "ppo", batch=4, **options))
    groups = get_sorted_groups(create_client(tmp_path), "trainer")
    assert [group["hparams"].get("intervals") for group in groups] == ["10", None]
    for group in groups:
        assert "validation/latency_ratio" in {metric["name"]["tag"] for metric in group["metricValues"]}
        assert group["sessions"][0]["status"] == "STATUS_SUCCESS"
