"""pandapower's JSON files, read as data. The modules and classes that a file names are never looked up."""
