"""The gateway, which runs the measurement loop between a control system and the service.

`site.py` and `point_table.py` read its configuration, and `links/` speaks the protocols. `network_loop.py` decides what
the devices of one network get, and `scheduler.py` runs the loops of all networks.
"""
