"""The direct path: Gymnasium's locomotion tasks, stepped through MuJoCo itself."""
