"""The typed config, the presets, and YAML as people type it."""
