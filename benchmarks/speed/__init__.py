"""How near training comes to the simulator, beside garage and sb3-contrib."""
