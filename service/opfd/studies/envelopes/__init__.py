"""How much each device and site may export and import, whatever the others do inside their own envelopes.

A *party* is a device or a site that gets an envelope. Its two *reaches* are the export and the import that the envelope
allows. A *corner* has every party at one end of its envelope, and every load at one end of its margin. A *cut* is one
limit of the grid, linearised at the corner that is worst for it.
"""
