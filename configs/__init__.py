"""The presets. The build installs this folder as `shsodm_garage.presets`."""
