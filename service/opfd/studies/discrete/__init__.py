"""Choices among whole positions, which are found by walking from trial to trial along their slopes."""
