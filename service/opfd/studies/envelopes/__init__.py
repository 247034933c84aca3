"""How much each device may export and import, whatever the other devices do inside their own envelopes."""
