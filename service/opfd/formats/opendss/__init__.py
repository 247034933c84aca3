"""OpenDSS scripts, read as data: `bundle` → `master` → `script`, which edits `elements` → `to_feeder`.

The way in is `reader.read`. It is not imported here, since the client uses `gather` and loads no NumPy.
"""
