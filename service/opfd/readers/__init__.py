"""Posted bytes to checked tables. Everything is read as data: nothing is executed or imported."""
