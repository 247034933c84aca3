"""The measurement loop: how a post changes a stored network, and what the loop remembers between posts."""
