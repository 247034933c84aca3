"""The model of a grid, independent of the format that it was read from.

A reader makes a `Grid`, and `network_models.build_case` turns that into a `Case`, which is ready to solve. Everything
that depends on the network model is in `balanced` and `unbalanced`.
"""
