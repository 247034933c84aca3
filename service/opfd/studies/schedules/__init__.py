"""The setpoints of every period of a horizon, solved as one problem because batteries tie the periods together."""
