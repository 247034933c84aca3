"""Handles a run that finds no optimum: decides whether the limits can be kept, and what to do if they cannot."""
