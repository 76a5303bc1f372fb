"""Infer a model's connectivity, roles and rates from its traced computation, and not from names.

The result is called a reading. It is made in these steps:

- `graph` unrolls a short run of the model into one flat graph, using the helpers in `jaxprs`.
- `flow` follows every entry of every value through that graph. It finds each product with a matrix
  that depends only on the weights, and the neurons that the product reads and drives.
- `layers` groups those neurons into layers and gates, and `matrices` assembles the connectivity
  between them.
- `confirm` runs the model, to check what was found.
- `arrays` finds by experiment which stored weight lies behind each connection.
- `activity` extracts the rates from a run of any length.
- `reader` runs all these steps, and caches the result.

Apart from those steps, `state` extracts one step of a recurrent model, as a map from its state to
the next.
"""
