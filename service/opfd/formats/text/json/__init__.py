"""JSON text: its size is checked before parsing, syntax errors come with advice, and large input is streamed."""
