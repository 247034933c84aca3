"""The balanced network model, in which one phase stands for all three."""
