"""Optimal power flow: a grid snapshot in, fair (P, Q) setpoints out."""
