"""All compiled code of the simulator. It knows no environment and no agent.

`jit` has the compiler's tools, `draws` the random instances, and `engine` the slot loops. `begin` and `batch` reset and
step many episodes in one call. The other files hold graphs, shortest paths and scores. They share these words:

- A *kernel* is a compiled function that Python calls. It takes NumPy arrays, numbers, and named tuples of those.
- An *inline function* is compiled into the kernels that call it.
- A *builder* runs in Python and in kernels. In a kernel, it cuts its new arrays from an *arena*, a block of memory.
- An *arc* is a link in one direction. *Rivals* are links that conflict.
- A *place* is the queue of one commodity at one node. Its index is `commodity × nodes + node`.
- A *line* is a cache line of numbers that one instruction works on, each in its *lane*.
"""
