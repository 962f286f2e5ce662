"""The names that the package uses from PyTorch Geometric. No other module imports that library.

None of them is a `MessagePassing` layer, because those cannot be constructed on Python 3.15.
"""

from bp_gym.agents.compatibility import ignore_torchscript_warning

with ignore_torchscript_warning():
    from torch_geometric.data import Batch, Data, HeteroData
    from torch_geometric.nn import global_add_pool, global_mean_pool
    from torch_geometric.utils import softmax, sort_edge_index

__all__ = ["Batch", "Data", "HeteroData", "global_add_pool", "global_mean_pool", "softmax", "sort_edge_index"]
