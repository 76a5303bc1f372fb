"""What a model's arrays do, read from the computation that JAX traces, and not from their names.

- `jaxprs` has what is needed of JAX's own representation, and `graph` unrolls a short run of the
  model into one flat graph, in which equal expressions are one node.
- `flow` follows every entry of every value through that graph. It finds the products with a matrix
  that depends on the weights alone, and the neurons that each of them reads and writes.
- `layers` sorts those neurons into layers and gates, and `matrices` assembles their connectivity.
- `arrays` finds by experiment which stored weight lies behind each connection, and `activity`
  takes the rates out of a run of any length.
- `state` cuts one step out of a recurrent model, as a map from its state to the next.
- `reader` does all the rest in turn, confirms the result by running the model, and keeps it.
"""
