"""The measurement loop: what a post does to a stored network, and what the loop remembers between posts."""
