"""Teach a GNN of stock PyTorch Geometric layers to imitate control-gnn, and score it: python own_gnn.py [STEPS]"""

import sys

if sys.version_info >= (3, 15):
    sys.exit("PyTorch Geometric's message-passing layers do not support Python 3.15. Use Python 3.14.")

import gymnasium as gym
import numpy as np
import torch
from torch_geometric.nn import MLP, HeteroConv, SAGEConv

import bp_gym
from bp_gym.agents import Teacher, from_pyg, to_pyg
from bp_gym.evaluate import evaluate

TASKS = ["lossy", "outages", "fading", "on-off", "buffers", "deadlines", "harsh"]
FROM, TO, AT = ("link", "from", "node"), ("link", "to", "node"), ("queue", "at", "node")
STEPS = int(sys.argv[1]) if sys.argv[1:] else 9000


class OwnGnn(torch.nn.Module):
    """Nodes hear their links. Then each link reads its two ends, and each queue its node."""

    def __init__(self, width=32):
        super().__init__()
        columns = {kind: len(names) for kind, names in bp_gym.NETWORK_FEATURES.items()}
        self.links = MLP([columns["link"], width, width], norm=None)
        self.nodes = MLP([columns["node"], width, width], norm=None)
        self.messages = HeteroConv({edge: SAGEConv(width, width) for edge in (FROM, TO)})
        self.link_head = MLP([2 * width, width, 2], norm=None)
        self.queue_head = MLP([columns["queue"] + width, width, 2], norm=None)

    def forward(self, batch):
        x = {"link": self.links(batch["link"].x - 0.5), "node": self.nodes(batch["node"].x)}
        nodes = self.messages(x, batch.edge_index_dict)["node"].tanh()
        first, second, own = (nodes.index_select(0, batch[edge].edge_index[1]) for edge in (FROM, TO, AT))
        links = self.link_head(torch.cat([x["link"], first + second], dim=1))
        queues = self.queue_head(torch.cat([2 * batch["queue"].x - 1, own], dim=1))
        return {"link": links.tanh(), "queue": queues.tanh()}


def loss_of(module, batch, label):
    """Only a queue that holds packets sends, so its priority matters most."""
    errors = {kind: (output - label[kind]).square() for kind, output in module(batch).items()}
    weight = 1 + 9 * (batch["queue"].x[:, [bp_gym.NETWORK_FEATURES["queue"].index("length")]] > 0)
    return errors["link"].mean() + (weight * errors["queue"]).mean() / weight.float().mean()


torch.manual_seed(0)
rng, module, memory = np.random.default_rng(0), OwnGnn(), []
optimiser = torch.optim.Adam(module.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, STEPS, pct_start=0.1)
envs = to_pyg(gym.make_vec("bp_gym/NetworkControl-v0", 7, task=TASKS, nodes=[30, 50]))
teacher = Teacher("control-gnn", envs)
batch, _ = envs.reset(seed=0)
for step in range(STEPS):
    label = teacher()
    memory += [(batch, label)] * (step % 3 == 0)
    optimiser.zero_grad()
    loss_of(module, *memory[rng.integers(len(memory))]).backward()
    optimiser.step()
    schedule.step()
    with torch.no_grad():  # DAgger: the teacher drives at first, and then only labels where the module has gone
        batch, *_ = envs.step(label if step < STEPS / 6 else module(batch))

agents = {"own_gnn": from_pyg(module, envs), "control-gnn": "control-gnn"}
found = evaluate(agents, [], tasks=TASKS, networks=max(STEPS // 300, 1), baseline="control-gnn")
print(found)
ratios = found.summary.query("policy == 'own_gnn'")["latency_ratio"]
print(f"Geometric mean of the tasks: {np.exp(np.log(ratios).mean()):.3f} of its teacher's latency")
