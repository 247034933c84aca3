"""OpenDSS scripts, read as data: `bundle` → `master` → `script`, which edits `elements` → `to_feeder`."""
