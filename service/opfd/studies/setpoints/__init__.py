"""The setpoints of one instant that give the most welfare."""
