"""PyTorch models translated to JAX, with their loops rolled into scans.

One run of the model is recorded, and the record becomes a JAX function::

    graph = torch_tracing.trace(module, dict(module.named_parameters()), example_inputs)
    function = program.Program(graph)
    outputs = function(weights, inputs, key)    # weights by name; inputs of the example's shape

Both steps raise `graph.Untranslatable`, with the reason, for a model that cannot be translated.

In the function's jaxpr, each loop of three or more steps is a `lax.scan` whose carry is the state.
Whatever is the same in every step, such as ``abs(W) * signs``, is computed before the scan, even if
the model computes it in the loop. What the model stacks, concatenates or writes row by row comes
from the scan's stacked outputs. A step that differs from the others, as the first does if the
initial state lacks the axis of trials, stays outside the scan. A loop without a state is a
`jax.vmap`. Buffers and frozen parameters are constants, and noise comes from the key.

`torch_translator.Translator` does all this for a live model, for each shape of inputs. It gives
the function only after `torch_comparison` has checked it against the module. A live network's
``function`` is that translation wherever its ``on_host`` is false.

Only the files named ``torch_*`` import PyTorch:

- `torch_tracing` records the ATen operations as a `graph.TorchGraph`.
- `aliasing` turns views and in-place writes into plain values.
- `torch_noise` reduces every random operation to standard normal or uniform draws.
- `torch_layers` writes out the steps of ``nn.RNN``, ``GRU``, ``LSTM`` and their cells.
- `escapes` locates the code that takes a value out of PyTorch.
- `loops` finds the stretches of the graph that repeat.
- `program` evaluates the graph, with the JAX version of each operation from `operations`.
"""
